"""Read a pandapower net into a `Feeder`, the immutable, phase-aware data that the rest of the package works on.

Start at `read.read_feeder`. `partition` divides a net into segments before it is read.

Two ways of numbering meet here. An *index* (or *row*) is a label in one of the net's tables. A *position* is a place in
one of the feeder's tuples. The readers of single tables work with bus indices, and `read` turns those into positions.
"""
