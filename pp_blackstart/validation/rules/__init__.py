"""An audit of the plan stored in a net.

It shares no code with the optimization model, the solver, their physics or the writer of the result tables. It reads
the net's tables and replays the plan by other means, so that a mistake on either side shows as a violation.
"""
