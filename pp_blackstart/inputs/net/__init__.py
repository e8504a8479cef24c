"""From a pandapower net to an immutable, phase-aware feeder."""
