"""A stored plan for people: its summary, business case, figures, switching order and report."""
