"""Pure functions for the physics that the optimization model linearizes."""
