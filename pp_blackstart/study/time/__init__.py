"""The study's steps, the timetable of the grid's return, and the time that it leaves to the islands."""
