"""The switching order that an operator works through."""
