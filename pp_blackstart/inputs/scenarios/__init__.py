"""Outage scenarios: the type, and the tables and files that hold them."""
