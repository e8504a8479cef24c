"""What runs the search's programs: the solver HiGHS, the workers that run tasks side by side, and the clock."""
