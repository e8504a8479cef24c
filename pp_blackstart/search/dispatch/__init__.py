"""For switching that is given: the linear program of loads, outputs, taps and sizes."""
