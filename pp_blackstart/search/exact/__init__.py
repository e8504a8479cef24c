"""The search on the exact model, for a user's rules that concern the scenarios or the objective.

Start reading at `exact_search.py`. Its tasks (`exact_tasks.py`) have HiGHS solve parts of the model, and
`plan_maker.py` makes a plan that holds in AC of each good point. A point is a value for each of the model's columns.
`points.py` translates between plans and points, and `loading.py` uses that for `load_solution`.
"""
