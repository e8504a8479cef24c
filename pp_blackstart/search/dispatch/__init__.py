"""The dispatch: for given switching, the linear program that chooses loads, outputs, taps and sizes.

Start reading at `dispatcher.py`, which builds and solves the program. Each scenario has a block in it
(`scenario_block.py`). The program lets loads be on in part, and `dive.py` makes them whole.

These terms hold in the whole folder:

- A segment is a group of buses that are live or dead together, and a link is a branch between two segments.
- A source is a grid-forming battery or generator. A store is grid-following storage.
- An item is what is switched as one: a segment, or a load or block of a load that has its own switch.
- A part is a group of loads, shunts or PV that follows one profile and comes on with one item. Its multiplier is its
  power in a step, as a multiple of its power in the net.
- A point is a value for each column of the program.
- Reserves are the margins that a lossless plan keeps to each limit, so that it also holds in an AC power flow.
"""
