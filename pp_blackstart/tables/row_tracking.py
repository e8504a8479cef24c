"""Keep the equipment's rows pointing at the right rows of pandapower's own tables.

pandapower renumbers and merges its tables without updating ours, but an extra column moves with its row. So a row of
ours has a number in `mark`, which its target bears too, in a column named after our table. `marked_at` is the pointer
as it was last written here, and tells the user's edit of the pointer from a renumbering.
"""

import zlib
from collections.abc import Iterator, Mapping

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.equipment import BACKING_TABLES, equipment_rows
from pp_blackstart.support.errors import listing, refuse_rows
from pp_blackstart.tables.record import read_record, with_notes, write_record

# The table that each of ours points into, which is also the name of the pointer's column.
TARGETS = {**BACKING_TABLES, "ssw": "switch"}
# The column of net.switch that marks those named in create_segments.
NAMED = "bounds_segment"
_SIZES = ["sn_mva", "max_e_mwh"]


def follow_marks(net: pp.pandapowerNet) -> dict[str, list[int]]:
    """Correct and mark every pointer, and return each table's rows whose target is lost.

    Tables are replaced and not edited, so `net` may be a shallow copy. Doubts become notes for the next solve.
    """
    stored = read_record(net)
    lost: dict[str, list[int]] = {table: [] for table in TARGETS}
    for table, target in TARGETS.items():
        pairing = _Pairing(net, table)
        stored, lost[table] = with_notes(stored, pairing.notes()), pairing.unpaired
        if table in net[target]:
            # Marks stay where a lost row may yet be pointed.
            net[target] = net[target].assign(**{table: pairing.borne.where(pairing.awaited).astype("Int64")})
        if pairing.found:
            _write(net, table, pairing.found)
    if NAMED in net.switch:
        stored["segment_switches"] = sorted(net.switch.index[columns.flags(net.switch, "switch", NAMED, False)])
    write_record(net, stored)
    return lost


def mark_row(net: pp.pandapowerNet, table: str, row: int) -> int:
    """Mark a new row and its target, and return the row."""
    _write(net, table, {row: net[table].at[row, TARGETS[table]]})
    return row


def refuse_lost(net: pp.pandapowerNet, table: str, lost: list[int], *, planned: bool) -> None:
    """Raise an error if any lost row is the user's own, or if `planned` also one that `allocate` added."""
    target = TARGETS[table]
    refuse_rows(
        table,
        equipment_rows(net, table, planned).index.intersection(lost),
        f"{target} is not a row of net.{target} that is marked as this one's, so it is stale",
        f"Point it at the right row{f', of type {table!r}' * (table in BACKING_TABLES)}, or drop it and call create_{table}()",
    )


class _Pairing:
    """`found` is the target of each row that has one."""

    def __init__(self, net: pp.pandapowerNet, table: str) -> None:
        self.table, self.target = table, TARGETS[table]
        self.rows = rows = net[table] if self.target in net.get(table, ()) else pd.DataFrame({self.target: []})
        self.targets = targets = net[self.target]
        for name, frame in ((table, rows), (self.target, targets)):
            refuse_rows(name, frame.index[frame.index.duplicated()], "the index is repeated", "Give each row its own")
        self.pointers = columns.numbers(rows, table, self.target, np.nan)
        self.borne, self.marks = columns.numbers(targets, self.target, table, np.nan), _marks(table, rows)
        self.fit = targets.index[columns.texts(targets, "type") == table] if table in BACKING_TABLES else targets.index
        self.found: dict[int, int] = {}
        self.guessed: list[int] = []
        last = columns.numbers(rows, table, "marked_at", np.nan)
        edited = last.notna() & (last != self.pointers)
        self._by_marks(self.marks[~edited], last.isna())
        self._by_pointers(rows.index[edited])
        unmarked = rows.index[self.marks.isna()]
        if table == "bess_gfm" and "res_bess_gfm" in net:
            self._by_results(unmarked, net.res_bess_gfm)
        self._without_marks(unmarked.difference(list(self.found)))
        if table in BACKING_TABLES:
            # The user may have made a source's target anew.
            own = ~columns.flags(rows, table, "planned", False) & self.marks.notna()
            self._by_pointers(rows.index[own & self.pointers.isin(targets.index[self.borne.isna()])])

    @property
    def unpaired(self) -> list[int]:
        return [row for row in self.rows.index if row not in self.found]

    @property
    def awaited(self) -> pd.Series:
        """Whether each target's mark is that of an unpaired row."""
        return self.borne.isin(self.marks[self.unpaired].dropna())

    @property
    def _free(self) -> pd.Index:
        return self.fit.difference(list(self.found.values()))

    def _by_marks(self, marks: pd.Series, may_be_edited: pd.Series) -> None:
        for mark, rows in marks.groupby(marks).groups.items():
            bearers, pointers = self.fit[self.borne[self.fit] == mark], self.pointers[rows]
            if pointers.is_unique and pointers.isin(bearers).all():
                self.found |= pointers.astype(int).to_dict()
            elif len(bearers) == len(rows):
                # merge_nets can repeat a mark, and appends to both tables in the same order.
                self.found |= dict(zip(rows, bearers, strict=True))
                if self._differ(rows) or may_be_edited[rows].any():
                    self.guessed += list(rows)

    def _by_pointers(self, rows: pd.Index) -> None:
        for row in rows:
            if row not in self.found and self.pointers[row] in self._free:
                self.found[row] = int(self.pointers[row])

    def _by_results(self, rows: pd.Index, results: pd.DataFrame) -> None:
        """The last solve noted each battery's bus and sizes, which serve in place of a mark."""
        for names in (["bus", *_SIZES], _SIZES):
            for row in rows.intersection(results.index).difference(list(self.found)):
                free, noted = self.targets.loc[self._free], results.loc[[row], names].to_numpy(float)[0]
                values = np.column_stack([columns.numbers(free, self.target, name, np.nan) for name in names])
                if len(same := free.index[np.isclose(values, noted, rtol=1e-9).all(axis=1)]) == 1:
                    self.found[row] = same[0]

    def _without_marks(self, rows: pd.Index) -> None:
        """Rows that were made by hand, or by an earlier version."""
        if self.table in BACKING_TABLES and len(rows) > 1:
            # allocate deletes a planned battery's target, so that must not be one of the user's.
            planned = columns.flags(self.rows, self.table, "planned", False)[rows]
            bought = self.targets.index[columns.texts(self.targets, "name").str.startswith("Black start ")]
            rows = rows[~planned | self.pointers[rows].isin(bought) | planned.all()]
            self.guessed += list(rows) * self._differ(rows)
        self._by_pointers(rows)
        left, free = self.unpaired, self._free
        if self.table == "gen_gfm" and len(left) == len(free) == 1 and left[0] in rows and pd.isna(self.borne[free[0]]):
            # No result tells generators apart, but the last one has no other place.
            self.found[left[0]] = free[0]
            self.guessed = list(dict.fromkeys([*self.guessed, *left]))

    def _differ(self, rows: pd.Index) -> bool:
        data = self.rows.loc[rows].drop(columns=[self.target, "mark", "marked", "marked_at"], errors="ignore")
        return len(set(map(str, data.to_numpy().tolist()))) > 1

    def notes(self) -> Iterator[str]:
        if guessed := [row for row in self.guessed if row in self.found]:
            yield (
                f"net.{self.table}, rows {listing(guessed)}: taken for rows {listing(map(self.found.get, guessed))} of "
                f"net.{self.target}, which their marks do not prove. If that is wrong, correct {self.target!r}."
            )
        left = self.borne[self._free].dropna()
        left = left[~left.isin(self.marks[self.marks.index.difference(self._kept)])]
        if len(left):
            yield (
                f"net.{self.target}, rows {listing(left.index)}: their rows in net.{self.table} are gone, so they are "
                f"no longer black-start equipment. If a tool dropped those, call create_{self.table}() again."
            )

    @property
    def _kept(self) -> list[int]:
        """The rows that were paired with a bearer of their mark."""
        return [row for row, target in self.found.items() if self.borne[target] == self.marks[row]]


def _marks(table: str, rows: pd.DataFrame) -> pd.Series:
    marks = columns.numbers(rows, table, "mark", np.nan)
    if table != "ssw":
        return marks
    # A smart switch of an earlier version has only the flag `marked`, and its index for a mark.
    return marks.fillna(rows.index.to_series().where(columns.flags(rows, table, "marked", False)))


def _write(net: pp.pandapowerNet, table: str, pairs: Mapping[int, int]) -> None:
    target = TARGETS[table]
    rows, targets = net[table].copy(), net[target].copy()
    borne, marks = columns.numbers(targets, target, table, np.nan), _marks(table, rows)
    last = columns.numbers(rows, table, "marked_at", np.nan)
    others = marks.drop(list(pairs))
    for row, at in pairs.items():
        mark = row if table == "ssw" else _source_mark(rows.loc[row], targets.loc[at], marks[row])
        while mark in others.to_numpy() or (table != "ssw" and mark in borne.drop(at).to_numpy()):
            mark += 1
        others[row] = mark
        borne = borne.mask(borne == mark)
        rows.at[row, target], marks[row], last[row], borne[at] = at, mark, at, mark
    if table == "ssw":
        rows["marked"] = marks.notna().astype("boolean")
    net[table] = rows.assign(mark=marks.astype("Int64"), marked_at=last.astype("Int64"))
    net[target] = targets.assign(**{table: borne.astype("Int64")})


def _source_mark(row: pd.Series, target: pd.Series, present: float) -> int:
    """A new one is a checksum, so that it differs between nets that may be merged, and not between runs."""
    if not np.isnan(present):
        return int(present)
    facts = [*row, *target.reindex(["name", "bus", *_SIZES])]
    return zlib.crc32(ascii([f"{fact:.3g}" if isinstance(fact, float) else str(fact) for fact in facts]).encode()) >> 1
