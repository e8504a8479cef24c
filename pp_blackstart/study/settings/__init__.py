"""Limits, budgets, costs and the time step. `docs/reference.md` explains each."""
