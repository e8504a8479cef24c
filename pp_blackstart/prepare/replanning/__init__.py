"""Planning again in the middle of an outage: the present state, its file, and the study that starts from it."""
