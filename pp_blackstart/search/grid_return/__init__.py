"""The timetable and the power flow of the returning grid."""
