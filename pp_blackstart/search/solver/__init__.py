"""What runs the search's programs: HiGHS, the workers and the clock."""
