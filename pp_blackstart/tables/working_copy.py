"""The copy of a net that a solve works on."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.read import refuse_unsupported
from pp_blackstart.study.element_keys import split_key
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.fingerprint import changed_fingerprint_keys
from pp_blackstart.tables.record import COPY, read_record, with_notes, write_record
from pp_blackstart.tables.row_tracking import TARGETS, follow_marks, refuse_lost
from pp_blackstart.tables.schema import AC_TABLES, TABLES, new_table
from pp_blackstart.tables.segment_tables import lands_given, write_segments

_WIRING = {"bus", "line", "switch", "trafo", "trafo3w", "impedance", "ext_grid"}


def working_copy(net: pp.pandapowerNet, *, buying: bool) -> pp.pandapowerNet:
    """A copy with segments, and with equipment tables that have all their columns and point at the right rows.

    When `buying`, it lacks the equipment that an earlier `allocate` added.
    """
    refuse_unsupported(net)
    draft = copy.deepcopy(net)
    write_record(draft, stored := read_record(draft))
    for name, key in TARGETS.items():
        table = draft.get(name, new_table(name))
        if len(table) and key not in table:
            raise BlackstartError(f"net.{name} has no column {key!r}. Fill the table with create_{name}().")
        missing = new_table(name).drop(columns=table.columns, errors="ignore")
        draft[name] = table.join(missing.reindex(table.index))
    changed = set(changed_fingerprint_keys(draft, stored)) if "solved" in stored else set()
    lost = follow_marks(draft)
    for name, rows in lost.items():
        refuse_lost(draft, name, rows, planned=not buying)
    if buying:
        _drop_planned(draft, lost["bess_gfm"])
    write_record(draft, with_notes(draft.blackstart, _moved_keys(stored, changed)))
    # Earlier versions left generators as current sources without a k, which stops calc_sc.
    unrated = draft.sgen.reindex(columns=["k"]).k.isna() & draft.sgen.index.isin(draft.gen_gfm.sgen)
    if unrated.any():
        draft.sgen.loc[unrated, "current_source"] = False
    _provide_segments(draft, changed, buying)
    return draft


def commit_working_copy(net: pp.pandapowerNet, draft: pp.pandapowerNet) -> None:
    """Take over from the working copy all that a solve changes."""
    names = (*TABLES, *_storage_tables(draft), "sgen", "switch", "segment", "blackstart", COPY, "res_bs_transient")
    net.bus["segment"] = draft.bus.segment
    net.update({name: draft[name] for name in names})
    for name in AC_TABLES:
        net.pop(name, None)


def _storage_tables(net: pp.pandapowerNet) -> list[str]:
    return [name for name in net if name == "storage" or name.startswith("res_storage")]


def _moved_keys(stored: Mapping[str, Any], changed: set[str]) -> Iterator[str]:
    """A scenario's keys are not in the net, so no mark can keep them on their elements."""
    keys = {key for scenario in stored.get("scenarios", []) for key in (*scenario["profiles"], *scenario["damage"])}
    places = ("index", "bus", "from_bus", "to_bus", "hv_bus", "lv_bus", "element", "p_mw", *PHASE_COLUMNS)
    if moved := sorted(key for key in keys if any(f"{split_key(key)[0]}.{name}" in changed for name in places)):
        yield (
            f"The last solve's scenarios named {listing(moved)}, and those tables have changed since. "
            "If they were renumbered, correct the keys in your scenarios."
        )


def _drop_planned(net: pp.pandapowerNet, lost: list[int]) -> None:
    planned = columns.flags(net.bess_gfm, "bess_gfm", "planned", False)
    storage = net.bess_gfm.storage[planned & ~net.bess_gfm.index.isin(lost)]
    for name in _storage_tables(net):
        net[name] = net[name].drop(storage, errors="ignore")
    net["bess_gfm"] = net.bess_gfm[~planned].copy()
    bought = columns.flags(net.ssw, "ssw", "planned", False)
    if "ssw" in net.switch:
        kept = net.switch.index.isin(net.ssw.switch[~bought])
        net.switch["ssw"] = net.switch.ssw.where(kept).astype("Int64")
    net["ssw"] = net.ssw[~bought].copy()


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
        if moved or lands_given(net) or changed & {"segment.index", "segment.candidate", "segment.in_service"}:
            stored["automatic_segments"] = False
        elif buying or any(key.partition(".")[0] in _WIRING for key in changed) or not stored["solved"]["bought"]:
            table, membership = net.segment, net.bus.get("segment")
            write_segments(net, buying=buying)
            if net.bus.segment.equals(membership):
                # The user may have renamed them.
                net["segment"] = table
