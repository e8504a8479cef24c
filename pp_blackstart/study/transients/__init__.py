"""How hard starts, closings, motors and faults strain an island, from the feeder and the settings alone."""
