"""Charts, maps and GIS files of a stored plan."""
