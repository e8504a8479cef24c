"""The lower bound on the objective, from relaxations of the model."""
