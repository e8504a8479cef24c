"""This folder presents a stored plan to people: as a summary, business case, figures, switching order and report."""
