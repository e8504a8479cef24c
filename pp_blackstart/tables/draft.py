"""The copy of a net that a solve works on."""

import copy

import pandapower as pp

from pp_blackstart.errors import BlackstartError
from pp_blackstart.feeder.branches import read_branches
from pp_blackstart.feeder.read import refuse_unsupported
from pp_blackstart.feeder.segments import partition
from pp_blackstart.tables.fingerprint import differing
from pp_blackstart.tables.schema import new_table, record


def working_copy(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy with segments, and with equipment tables that have all their columns."""
    refuse_unsupported(net)
    draft = copy.deepcopy(net)
    draft["blackstart"] = record(draft)
    for name, key in (("bess_gfm", "storage"), ("ssw", "switch")):
        table = draft.get(name, new_table(name))
        if len(table) and key not in table:
            raise BlackstartError(f"net.{name} has no column {key!r}. Fill the table with create_{name}().")
        missing = new_table(name).drop(columns=table.columns, errors="ignore")
        draft[name] = table.join(missing.reindex(table.index))
    _provide_segments(draft)
    return draft


def _provide_segments(net: pp.pandapowerNet) -> None:
    """Divide the net at all its switches, unless the user has made or edited the segments."""
    stored = net.blackstart
    if "segment" not in net or net.segment.empty:
        if "segment" in net.bus and net.bus.segment.notna().any():
            raise BlackstartError(
                "net.bus has a column 'segment', but there is no net.segment. "
                "Rename the column, or overwrite it with create_segments(net)."
            )
        net["segment"], net.bus["segment"] = partition(net, read_branches(net))
        stored["automatic_segments"] = True
    elif stored.get("automatic_segments") and "solved" in stored:
        changed = set(differing(net, stored))
        moved = "bus.segment" in changed and "bus.index" not in changed
        if moved or changed & {"segment.index", "segment.candidate"}:
            stored["automatic_segments"] = False
            return
        table, membership = partition(net, read_branches(net))
        if not membership.equals(net.bus.get("segment")):
            net["segment"], net.bus["segment"] = table, membership
