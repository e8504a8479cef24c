"""Explanations of a result: why load is dark, why a deadline is missed, and why the gap is wide."""
