"""The copy of a net that a solve works on."""

import copy

import pandapower as pp

from pp_blackstart.errors import BlackstartError
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.equipment import ANCHORS, is_anchored
from pp_blackstart.feeder.read import refuse_unsupported
from pp_blackstart.tables.fingerprint import differing
from pp_blackstart.tables.schema import AC_TABLES, TABLES, new_table, record
from pp_blackstart.tables.segments import write_segments

_WIRING = {"bus", "line", "switch", "trafo", "trafo3w", "impedance", "ext_grid"}


def working_copy(net: pp.pandapowerNet, *, buying: bool) -> pp.pandapowerNet:
    """A copy with segments, and with equipment tables that have all their columns.

    When `buying`, it lacks the equipment that an earlier `allocate` added.
    """
    refuse_unsupported(net)
    draft = copy.deepcopy(net)
    draft["blackstart"] = stored = record(draft)
    for name, key in (*ANCHORS.items(), ("ssw", "switch")):
        table = draft.get(name, new_table(name))
        if len(table) and key not in table:
            raise BlackstartError(f"net.{name} has no column {key!r}. Fill the table with create_{name}().")
        missing = new_table(name).drop(columns=table.columns, errors="ignore")
        draft[name] = table.join(missing.reindex(table.index))
    changed = set(differing(draft, stored)) if "solved" in stored else set()
    if buying:
        _drop_planned(draft)
    _provide_segments(draft, changed, buying)
    return draft


def commit(net: pp.pandapowerNet, draft: pp.pandapowerNet) -> None:
    """Take over from the working copy all that a solve changes."""
    changed = {name: draft[name] for name in (*TABLES, *_storage_tables(draft), "switch", "segment", "blackstart")}
    net.bus["segment"] = draft.bus.segment
    net.update(changed)
    for name in AC_TABLES:
        net.pop(name, None)


def _storage_tables(net: pp.pandapowerNet) -> list[str]:
    return [name for name in net if name == "storage" or name.startswith("res_storage")]


def _drop_planned(net: pp.pandapowerNet) -> None:
    planned = columns.flags(net.bess_gfm, "bess_gfm", "planned", False)
    storage = net.bess_gfm.storage[planned & is_anchored(net, "bess_gfm", net.bess_gfm)]
    for name in _storage_tables(net):
        net[name] = net[name].drop(storage, errors="ignore")
    net["bess_gfm"] = net.bess_gfm[~planned].copy()
    net["ssw"] = net.ssw[~columns.flags(net.ssw, "ssw", "planned", False)].copy()
    if "ssw" in net.switch:
        net.switch["ssw"] = net.switch.ssw.where(net.switch.ssw.isin(net.ssw.index)).astype("Int64")


def _provide_segments(net: pp.pandapowerNet, changed: set[str], buying: bool) -> None:
    """Divide the net, unless the user has made or edited the segments. `changed` is new since the last solve."""
    stored = net.blackstart
    if "segment" not in net or net.segment.empty:
        if "segment" in net.bus and net.bus.segment.notna().any():
            raise BlackstartError(
                "net.bus has a column 'segment', but there is no net.segment. If select_subnet dropped it, the column "
                "is stale and the settings are lost: call create_segments(net). If the column is your own, rename it."
            )
        write_segments(net, buying=buying)
        stored["automatic_segments"] = True
    elif stored.get("automatic_segments") and "solved" in stored:
        moved = "bus.segment" in changed and "bus.index" not in changed
        if moved or changed & {"segment.index", "segment.candidate", "segment.in_service"}:
            stored["automatic_segments"] = False
        elif buying or any(key.partition(".")[0] in _WIRING for key in changed) or not stored["solved"]["bought"]:
            table, membership = net.segment, net.bus.get("segment")
            write_segments(net, buying=buying)
            if net.bus.segment.equals(membership):
                # The user may have renamed them.
                net["segment"] = table
