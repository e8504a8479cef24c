"""The limits that a plan has to keep, worked out from the settings and the feeder."""
