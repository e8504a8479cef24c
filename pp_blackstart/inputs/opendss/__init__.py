"""From an OpenDSS model to a phase-aware pandapower net."""
