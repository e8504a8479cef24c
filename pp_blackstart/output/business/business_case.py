"""The business case of a plan: what its equipment costs, and what it saves in outages."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.names import element_names
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.tables.record import read_solved_record
from pp_blackstart.tables.stored import StoredPlan

# Each row of the case in words, and its unit. {} stands for the currency.
ROWS = {
    "unserved_critical_mwh": ("Unserved critical energy", "MWh a year"),
    "unserved_other_mwh": ("Unserved other energy", "MWh a year"),
    "customer_minutes": ("Customer minutes lost", "a year"),
    "lost_load_cost": ("Value of the lost load", "{} a year"),
    "fuel_cost": ("Fuel", "{} a year"),
    "outage_cost": ("Cost of outages", "{} a year"),
    "annuity": ("Annuity of the investment", "{} a year"),
    "upkeep": ("Upkeep", "{} a year"),
    "income": ("Income from other uses", "{} a year"),
    "equipment_cost": ("Cost of the equipment, after its income", "{} a year"),
    "total_cost": ("Total cost", "{} a year"),
    "investment": ("Investment", "{}"),
    "payback_years": ("Payback, without interest", "years"),
    "break_even_outages_per_year": ("It breaks even at", "outages a year"),
}
_PREFIXES = {"without": "baseline_", "with": ""}


def business_case(net: pp.pandapowerNet) -> pd.DataFrame:
    """A year `without` and `with` the new equipment of a solved net, in the setting `currency`.

    The rows are the unserved energy, `outage_cost`, `equipment_cost` and `total_cost` with their parts, and then
    `investment`, `payback_years` and `break_even_outages_per_year`. The last two are infinite for never, and NaN if
    nothing is bought. After `restore`, it compares the equipment, priced as if it were new, with starting no source.

    Prices are those that the net has now. `attrs` has the `currency`, and the `placeholders` that the figures rest on.

    Example:
        >>> business_case(net).loc["total_cost"]
    """
    return case_of(net).table


def case_of(net: pp.pandapowerNet) -> "BusinessCase":
    plan = StoredPlan(net)
    if not plan.record["solved"]["by_load"]:
        raise BlackstartError(
            "The net was saved without the baseline of its loads, which a business case needs. "
            "Call allocate() or restore() again, with start=net."
        )
    return BusinessCase(plan.net, plan.study)


@dataclass(frozen=True, eq=False)
class BusinessCase:
    """For a solved net. The `study` lends its feeder, scenarios and settings."""

    net: pp.pandapowerNet
    study: Study

    @cached_property
    def restored(self) -> bool:
        return bool(read_solved_record(self.net)["solved"]["restored"])

    @cached_property
    def is_new(self) -> pd.Series:
        """Whether the case pays for each row of `net.res_bess_gfm`."""
        planned = columns.flags(self.net.bess_gfm, "bess_gfm", "planned", False) | self.restored
        return planned.reindex(self.net.res_bess_gfm.index, fill_value=False)

    @cached_property
    def _smart(self) -> list[int]:
        rows = columns.in_service(self.net, "ssw")
        return list(rows.switch[columns.flags(rows, "ssw", "planned", False) | self.restored].tolist())

    @cached_property
    def proposed(self) -> list[int]:
        """The proposed switches that it pays for."""
        feeder, bought = self.study.feeder, set(self.net.res_bess_gfm.segment[self.is_new])
        touched = [m for m, segment in enumerate(feeder.segments) if segment.index in bought]
        touched += [m for link in feeder.links if link.switch in self._smart for m in link.segments]
        return feeder.proposed_switches(
            [*touched, *map(self.study.market.segment_of, self.study.existing.batteries * self.restored)]
        )

    @cached_property
    def spare_switches(self) -> list[int]:
        """Those of them that the plan never closes, or that it never has open beside a live segment."""
        net, feeder, spare = self.net, self.study.feeder, []
        links = [link for link in feeder.links if link.switch in set(self.proposed).difference(net.ssw.switch)]
        actions = net.res_bs_action[net.res_bs_action.element_type == "switch"]
        islands = net.res_bs_segment.pivot(index=["scenario", "step"], columns="segment", values="island")
        for link in links:
            own = actions[actions.element == link.switch]
            first, second = (islands[feeder.segments[m].index] for m in link.segments)
            stays_closed = own.action.tolist() == ["close_esw"] * len(self.study.scenarios) and first.equals(second)
            spare += [link.switch] * bool(own.empty if link.normally_open else stays_closed and own.scenario.is_unique)
        return spare

    def bus_name(self, bus: int) -> str:
        return columns.label(self.net.bus, bus)

    @cached_property
    def equipment(self) -> pd.DataFrame:
        """What the plan has and its baseline lacks: `kind`, `place`, `sn_mva`, `max_e_mwh` and `price`."""
        net, study, s = self.net, self.study, self.study.settings
        homes, rows = {segment.index: m for m, segment in enumerate(study.feeder.segments)}, []
        for own in net.res_bess_gfm[self.is_new].itertuples():
            place = f"bus {self.bus_name(own.bus)}, segment {columns.label(net.segment, own.segment)}"
            price = 1000 * study.market.battery_price(homes[own.segment], own.sn_mva, own.max_e_mwh)
            rows.append(("battery", place, own.sn_mva, own.max_e_mwh, price))
        for k in dict.fromkeys([*self._smart, *self.proposed]):
            kind, place = "smart" if k in self._smart else "ordinary", f"{columns.label(net.switch, k)} (switch {k})"
            price = s.price_per_ssw * (k in self._smart) + s.price_per_switch * (k in self.proposed)
            rows.append((f"{kind} switch", place, np.nan, np.nan, price))
        kinds = {"kind": object, "place": object, "sn_mva": float, "max_e_mwh": float, "price": float}
        return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)

    @cached_property
    def loads(self) -> pd.DataFrame:
        """Each load in the mean outage, with the columns of `net.res_bs_load`. Those that gain most come first."""
        feeder, s, results = self.study.feeder, self.study.settings, self.net.res_bs_load
        keys = ["element_type", "element"]
        losses = [p + name for p in _PREFIXES.values() for name in ("dark_min", "unserved_mwh")]
        weights = results.scenario.map({own.name: own.probability for own in self.study.scenarios})
        means = results[losses].mul(weights, axis=0).groupby([results[key] for key in keys]).sum(min_count=1)
        known = {table: element_names(self.net, table).to_dict() for table in {load.table for load in feeder.loads}}
        rows = [
            (x.table, x.index, known[x.table][x.index] or f"{x.table} {x.index}", feeder.buses[x.bus].name, x.critical,
             x.mw, x.customers, s.voll_per_kwh(x.critical, x.voll_per_kwh))
            for x in feeder.loads
        ]  # fmt: skip
        found = pd.DataFrame(rows, columns=[*keys, "name", "bus", "critical", "p_mw", "customers", "voll_per_kwh"])
        found = found.join(means, on=keys)
        if (
            len(results) != len(found) * len(self.study.scenarios)
            or found.dark_min.isna().any()
            or weights.isna().any()
        ):
            raise BlackstartError("net.res_bs_load does not have one row for each load and scenario. Solve again.")
        for prefix in _PREFIXES.values():
            found[f"{prefix}customer_min"] = found.customers * found[f"{prefix}dark_min"]
        found["saving"] = 1000 * found.voll_per_kwh * (found.baseline_unserved_mwh - found.unserved_mwh)
        return found.sort_values("saving", ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def per_outage(self) -> pd.DataFrame:
        """The rows of the case that grow with the number of outages, for the mean one."""
        loads, s, found = self.loads, self.study.settings, {}
        for (side, prefix), fuel in zip(_PREFIXES.items(), self.net.blackstart["summary"]["fuel_mwh"], strict=True):
            mwh = loads[f"{prefix}unserved_mwh"]
            found[side] = own = {
                "unserved_critical_mwh": mwh[loads.critical].sum(),
                "unserved_other_mwh": mwh[~loads.critical].sum(),
                "customer_minutes": loads[f"{prefix}customer_min"].sum(min_count=1),
                "lost_load_cost": 1000 * loads.voll_per_kwh @ mwh,
                "fuel_cost": 1000 * s.fuel_price_per_kwh * fuel * s.field_rules,
            }
            own["outage_cost"] = own["lost_load_cost"] + own["fuel_cost"]
        return pd.DataFrame(found).dropna()

    @cached_property
    def table(self) -> pd.DataFrame:
        if read_solved_record(self.net)["solved"]["onset"]:
            raise BlackstartError(
                "The net holds the rest of one outage, from replan(), which makes no business case. "
                "Use the net that allocate() or restore() solved."
            )
        s, bought = self.study.settings, self.equipment
        table, investment = s.outages_per_year * self.per_outage, bought.price.sum()
        annuity, upkeep = s.annuity * investment, s.upkeep_percent / 100 * investment
        income = 1000 * (s.income_per_kva_year * bought.sn_mva.sum() + s.income_per_kwh_year * bought.max_e_mwh.sum())
        cost, saving = annuity + upkeep - income, -self.per_outage.loc["outage_cost"].diff().iloc[1]
        for row, value in {"annuity": annuity, "upkeep": upkeep, "income": income, "equipment_cost": cost}.items():
            table.loc[row] = 0.0, value
        table.loc["total_cost"] = table.loc["outage_cost"] + table.loc["equipment_cost"]
        table.loc["investment"] = 0.0, investment
        for row, debt, rate in (
            ("payback_years", investment, s.outages_per_year * saving + income - upkeep),
            ("break_even_outages_per_year", cost, saving),
        ):
            table.loc[row] = np.nan, np.nan if bought.empty else _time_to_cover(debt, rate)
        table.attrs = {"currency": s.currency, "placeholders": self.placeholders["price"] | self.placeholders["other"]}
        return table

    @cached_property
    def placeholders(self) -> dict[str, dict[str, float]]:
        """The defaults that the figures rest on: those in the "price" of what is bought, and the "other" ones."""
        s, feeder, chosen = self.study.settings, self.study.feeder, self.net.blackstart["settings"]
        kinds, batteries = set(self.equipment.kind), self.equipment.query("kind == 'battery'")
        # That nothing is bought rests on the prices too.
        unbought = not kinds and not self.restored
        listed = {tuple(np.round(own[:2], 8)) for own in chosen.get("bess_catalogue", ()) if len(own) > 2}
        sizes = chosen.get("bess_catalogue", [(0, 0)]) if unbought else batteries[["sn_mva", "max_e_mwh"]].to_numpy()
        by_size = any(tuple(np.round(own[:2], 8)) not in listed for own in sizes)
        unvalued = {load.critical for load in feeder.loads if math.isnan(load.voll_per_kwh)}
        sites = [
            own
            for own in feeder.segments
            if (own.sites if unbought else own.index in set(self.net.res_bess_gfm.segment[self.is_new]))
        ]
        prices = {
            "price_per_site": by_size and any(math.isnan(own.site_data.price_per_site) for own in sites),
            "price_per_kva": by_size,
            "price_per_kwh": by_size,
            "price_per_ssw": unbought or "smart switch" in kinds,
            "price_per_switch": bool(feeder.areas) and (unbought or bool(self.proposed)),
        }
        others = dict.fromkeys(("upkeep_percent", "lifetime_years", "discount_percent"), bool(kinds) or unbought) | {
            "outages_per_year": True,
            "voll_critical_per_kwh": True in unvalued,
            "voll_other_per_kwh": False in unvalued,
            "fuel_price_per_kwh": s.field_rules and any(self.net.blackstart["summary"]["fuel_mwh"]),
        }
        return {
            kind: {name: getattr(s, name) for name, used in own.items() if used and name not in chosen}
            for kind, own in (("price", prices), ("other", others))
        }

    def dark_min(self, critical: bool) -> tuple[float, float] | None:
        """Without and with, for the mean MW of one kind of load in the mean outage. None if there is no such load."""
        own = self.loads[self.loads.critical == critical]
        if not own.p_mw.sum():
            return None
        without, planned = np.average(own[["baseline_dark_min", "dark_min"]], axis=0, weights=own.p_mw).tolist()
        return without, planned


def _time_to_cover(debt: float, rate: float) -> float:
    return 0.0 if debt <= 0 else debt / rate if rate > 0 else math.inf
