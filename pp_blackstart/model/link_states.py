"""The state of a link in a step. The paper's rules hold it in statuses, and the field rules in events."""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr


def status(variable: pyo.Var, *index: int) -> Expr:
    """0 for an action that is impossible, or for a step before the first."""
    if index in variable:
        return variable[index]
    return 0


def _has_events(b: Block) -> bool:
    return b.component("closed") is not None


def feeding(b: Block, e: int, side: int, t: int) -> Expr:
    """Under the paper's rules, whether the ordinary switch of link `e` has energized the segment on `side`."""
    return status(b.feed, e, side, t)


def synced(b: Block, e: int, t: int) -> Expr:
    return status(b.sync, e, t)


def closing(b: Block, e: int, t: int) -> Expr:
    """Whether the smart switch of link `e` synchronizes in this very step."""
    return status(b.synchronize, e, t) if _has_events(b) else synced(b, e, t) - synced(b, e, t - 1)


def closed(b: Block, e: int, t: int) -> Expr:
    return status(b.closed, e, t) if _has_events(b) else carrying(b, e, t) + closing(b, e, t)


def carrying(b: Block, e: int, t: int) -> Expr:
    """Whether link `e` is an ordinary branch: closed, and not in its synchronizing step."""
    if _has_events(b):
        return closed(b, e, t) - closing(b, e, t)
    return b.onset.get(("closed", e), 0) + feeding(b, e, 0, t) + feeding(b, e, 1, t) + synced(b, e, t - 1)
