"""Whether a plan survives its closings, motor starts and faults: the findings in words, with their remedies."""
