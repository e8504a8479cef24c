"""Power flows on the feeder: the linear one that the search uses, and a three-phase AC one."""
