"""How hard starts, closings, motors and faults strain an island's sources. docs/transients.md has the method."""
