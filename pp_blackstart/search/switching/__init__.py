"""The switching sequences that the search tries."""
