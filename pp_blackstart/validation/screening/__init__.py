"""Screen whether a plan survives its closings, motor starts and faults, and put the findings and remedies in words.

`screen.py` goes through a stored plan's steps. Each kind of finding has a module of its own, which takes its figures
from `study/transients/`.
"""
