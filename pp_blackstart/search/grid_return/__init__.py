"""The returning grid: its timetable (`scheduling`), its power flow (`grid_flow`), and its part in a finished plan."""
