"""A stored plan for people: maps, charts, GIS files, the switching order and the report."""
