"""The rules behind `check`, applied to the plan that is stored in a net.

This folder shares no code with the optimization model, the search, their physics or the writer of the result tables.
It reads the net's tables and replays the plan by other means, so that a mistake on either side shows as a violation.
That is why formulas that exist elsewhere in the package are written again here.

`audit.py` applies the rules in their order, and `context.py` has what all of them read.
"""
