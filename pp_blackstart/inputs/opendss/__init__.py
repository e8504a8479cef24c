"""Import an OpenDSS model as a pandapower net that keeps its phases. `build_net` runs these stages in order:

1. `script` feeds the user's files to OpenDSS line by line, and has it solve one power flow, the snapshot.
2. `read_circuit` copies what OpenDSS has worked out into the plain classes of `elements`.
3. `tracing` follows each conductor from the sources, to find its phase and voltage level.
4. The modules that end in `_rows` write the net's tables. Transformers that a net cannot hold are folded: `folding`
   moves the loads behind them to their primary side.
5. `import_check` solves the net and compares it with the snapshot.
"""
