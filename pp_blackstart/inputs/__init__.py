"""Readers of what the user has: a pandapower net, an OpenDSS model, and scenario files."""
