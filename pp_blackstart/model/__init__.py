"""The two-stage problem in Pyomo: one file for each family of constraints. `docs/model.md` gives the equations."""
