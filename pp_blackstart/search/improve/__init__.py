"""The half of the search that improves the plan. It evaluates candidate designs and turns the best into plans.

Start reading at `rounds.py`. It hands the tasks of `tasks.py` to the workers.

These terms hold in the whole folder:

- A playbook is a set of scenarios that cannot be told apart while the grid is out, the longest outage first. With
  foresight, each scenario is a playbook of its own. Playbooks go by their position in `Study.playbooks`.
- An intent says which switching actions are wanted. Simulating it gives each scenario's switching sequence.
- A walk is the greedy heuristic that builds a schedule step by step, without a solver.
- A candidate is a design with switching for each playbook, valued by the linear program, in which loads may be on in
  part. A plan has whole loads.
- A layout is the segments of a design's sources and the links of its smart switches, without buses and sizes.
"""
