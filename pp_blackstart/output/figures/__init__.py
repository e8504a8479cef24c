"""This folder draws a stored plan as charts and maps, and writes it as GIS files."""
