"""This folder writes the switching order that an operator works through.

`scenario_actions.py` gathers a scenario's actions in sequence, and `order.py` makes the table of them.
"""
