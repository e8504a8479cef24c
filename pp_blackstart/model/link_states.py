"""Expressions for the state of a link in a step, under either set of rules.

The paper's rules hold that state in the statuses `feed` and `sync`, which stay 1 once the switch has closed. The field
rules hold it in the status `closed`, and in the events `energize` and `synchronize` of one step.
"""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr


def status_or_zero(variable: pyo.Var, *index: int) -> Expr:
    """Return `variable[index]`, or 0 for an action that is impossible or a step before the first."""
    if index in variable:
        return variable[index]
    return 0


def _has_field_rules(operation: Block) -> bool:
    return operation.component("feed") is None


def has_fed(operation: Block, link: int, side: int, t: int) -> Expr:
    """Return whether the link's switch has energized the segment on `side` by this step, under the paper's rules."""
    return status_or_zero(operation.feed, link, side, t)


def has_synchronized(operation: Block, link: int, t: int) -> Expr:
    """Return whether the link's smart switch has synchronized by this step, under the paper's rules."""
    return status_or_zero(operation.sync, link, t)


def synchronizes(operation: Block, link: int, t: int) -> Expr:
    """Return whether the link's smart switch synchronizes in this very step."""
    if _has_field_rules(operation):
        return status_or_zero(operation.synchronize, link, t)
    return has_synchronized(operation, link, t) - has_synchronized(operation, link, t - 1)


def closes(operation: Block, link: int, t: int) -> Expr:
    """Return whether the link's switch closes in this very step: onto a dead segment, or by synchronizing."""
    if not _has_field_rules(operation):
        return closed(operation, link, t) - closed(operation, link, t - 1)
    energizes = status_or_zero(operation.energize, link, 0, t) + status_or_zero(operation.energize, link, 1, t)
    return energizes + synchronizes(operation, link, t)


def closed(operation: Block, link: int, t: int) -> Expr:
    """Return whether the link is closed, which it is from the very step of its closing."""
    if _has_field_rules(operation):
        return status_or_zero(operation.closed, link, t)
    return carrying(operation, link, t) + synchronizes(operation, link, t)


def carrying(operation: Block, link: int, t: int) -> Expr:
    """Return whether the link can carry power: it is closed, and this is not the step in which it synchronizes."""
    if _has_field_rules(operation):
        return closed(operation, link, t) - synchronizes(operation, link, t)
    return (
        operation.initial_values.get(("closed", link), 0)
        + has_fed(operation, link, 0, t)
        + has_fed(operation, link, 1, t)
        + has_synchronized(operation, link, t - 1)
    )
