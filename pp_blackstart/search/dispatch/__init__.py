"""The dispatch: for given switching, the linear program that chooses loads, outputs, taps and sizes.

Start reading at `dispatcher.py`, which builds and solves the program. Each scenario has a block in it
(`scenario_block.py`). The program lets loads be on in part, and `dive.py` makes them whole.

- The loads' worth is in `load_columns.py`, and the rules on when they may be on are in `load_patterns.py`.
- The limits on voltages and ratings are in `network_limits.py`, with their values in `limit_values.py`.
- Those on energy and on the sources' ratings are in `source_limits.py`, and those on frequency in `droop_limits.py`.
  Both add their rows through `lazy_constraints.py`.

These terms hold in the whole folder:

- A segment is a group of buses that are live or dead together, and a link is a branch between two segments.
- A source is a grid-forming battery or generator. A store is grid-following storage.
- An item is what is switched as one: a segment, or a load or block of a load that has its own switch.
- A part is a group of loads, shunts or PV that follows one profile and comes on with one item. Its multiplier is its
  power in a step, as a multiple of its power in the net.
- A point is a value for each column of the program.
- Reserves are the margins that a lossless plan keeps to each limit, so that it also holds in an AC power flow.
"""
