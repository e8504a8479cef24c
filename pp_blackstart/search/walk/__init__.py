"""The walk: a greedy heuristic that builds a valid plan without a solver.

It goes forward through the steps, and in each takes the load that is worth most as far as every rule allows.

Read from the top down: `walker` tries policies, `walk` goes through one scenario, and `island_supply` and `grid_supply`
decide one step. For that, `load_selection` chooses the load by power and energy, and `supply` drops what the network
cannot carry. `point_solver` finds the limits that are broken, by the linear power flow in `circuit`.
"""
