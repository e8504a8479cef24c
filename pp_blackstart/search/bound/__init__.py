"""The lower bound on the objective, from relaxations of the model. `bounding.py` says in which order they are tried."""
