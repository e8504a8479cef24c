"""Replay plans in a three-phase AC power flow, which has the losses that the search's linear model leaves out.

`replay.py` solves and judges each step of a schedule. `verify.py` does that for a stored plan, with the power flows
that `engines.py` chooses. `reserves.py` does it for the search, and measures the margins that a plan has to keep.
"""
