"""What may be bought in each segment, and what equipment costs."""

import math
from dataclasses import dataclass
from functools import cached_property

from pp_blackstart.study.feeder import Battery, Design, Feeder
from pp_blackstart.study.settings.catalogue import entry_has_size
from pp_blackstart.study.settings.settings import Settings

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Market:
    """A price is paid once, and is in thousands of the currency. A cost is in the objective's units.

    Both are linear in a battery's sizes, but for a surcharge. Each source needs its area's proposed switches.
    """

    feeder: Feeder
    settings: Settings
    existing: Design
    owned: Design

    @cached_property
    def required_segments(self) -> list[int]:
        """The segments that have to get a battery. One that is there already will do."""
        equipped = {self.segment_of(battery) for battery in self.existing.batteries if not battery.fuelled}
        return [m for m, segment in enumerate(self.feeder.segments) if segment.site_data.required and m not in equipped]

    def segment_of(self, battery: Battery) -> int:
        return self.feeder.buses[battery.bus].segment

    def of_site(self, m: int, name: str) -> float:
        """A setting, or the segment's own value for it."""
        own = getattr(self.feeder.segments[m].site_data, name)
        return float(getattr(self.settings, name) if math.isnan(own) else own)

    def _limits(self, m: int) -> tuple[Range, Range]:
        s = self.settings
        return (
            (s.bess_min_mva, min(self.of_site(m, "bess_max_mva"), s.budget_mva)),
            (s.bess_min_mwh, min(self.of_site(m, "bess_max_mwh"), s.budget_mwh)),
        )

    @property
    def budget(self) -> float:
        return math.inf if self.settings.budget_money is None else self.settings.budget_money / 1000

    def catalogue_sizes(self, m: int) -> list[tuple[float, float]]:
        """The sizes of the catalogue that suit a segment and the budgets."""
        (least_mva, most_mva), (least_mwh, most_mwh) = self._limits(m)
        return [
            (mva, mwh)
            for mva, mwh, *_ in self.settings.bess_catalogue or ()
            if least_mva <= mva <= most_mva
            and least_mwh <= mwh <= most_mwh
            and self.battery_price(m, mva, mwh) <= self.budget * (1 + 1e-12)
        ]

    def size_ranges(self, m: int) -> tuple[Range, Range] | None:
        """Of a new battery's rating and capacity. None if there can be none."""
        if self.settings.bess_catalogue:
            ratings, capacities = ([entry[k] for entry in self.catalogue_sizes(m)] for k in (0, 1))
            return ((min(ratings), max(ratings)), (min(capacities), max(capacities))) if ratings else None
        (mva, mwh), prices = self._limits(m), self.settings.prices
        spare = self.budget - self.battery_price(m, mva[0], mwh[0])
        mva = mva[0], min(mva[1], mva[0] + spare / (prices.mva or 1e-9))
        mwh = mwh[0], min(mwh[1], mwh[0] + spare / (prices.mwh or 1e-9))
        return (mva, mwh) if mva[0] <= mva[1] and mwh[0] <= mwh[1] else None

    def site_surcharge(self, m: int) -> float:
        return self.of_site(m, "price_per_site") / 1000 - self.settings.prices.site

    def entry_surcharge(self, mva: float, mwh: float) -> float:
        """By how much the catalogue's price for these sizes, if it has one, is above that by kVA and kWh."""
        s = self.settings
        listed = [price for entry in s.bess_catalogue or () if entry_has_size(entry, mva, mwh) for price in entry[2:]]
        return listed[0] / 1000 - s.price_per_kva * mva - s.price_per_kwh * mwh if listed else 0.0

    def battery_price(self, m: int, mva: float, mwh: float) -> float:
        """Of a battery with its site."""
        site, per_mva, per_mwh, *_ = self.settings.prices
        return site + per_mva * mva + per_mwh * mwh + self.site_surcharge(m) + self.entry_surcharge(mva, mwh)

    def battery_cost(self, m: int, mva: float, mwh: float) -> float:
        (site, per_mva, per_mwh, *_) = self.settings.costs
        surcharge = self.site_surcharge(m) + self.entry_surcharge(mva, mwh)
        return site + per_mva * mva + per_mwh * mwh + self.settings.cost_per_price * surcharge

    def equipped_segments(self, design: Design) -> set[int]:
        """The segments with a source, or beside a smart switch that is not owned. Their plans use proposed switches."""
        smart = set(design.smart).difference(self.owned.smart)
        return set(map(self.segment_of, design.batteries)).union(*(self.feeder.links[e].segments for e in smart))

    def n_proposed_switches(self, design: Design) -> int:
        """The proposed switches that a design has to pay for."""
        return len(self.feeder.proposed_switches(self.equipped_segments(design))) if self.feeder.areas else 0

    def cost_of(self, design: Design) -> float:
        costs, batteries = self.settings.costs, [own for own in design.batteries if not own.fuelled]
        switches = costs.ssw * len(design.smart) + costs.switch * self.n_proposed_switches(design)
        return float(
            sum(self.battery_cost(self.segment_of(own), own.sn_mva, own.max_e_mwh) for own in batteries) + switches
        )

    def price_of(self, design: Design) -> float:
        """Of what is new."""
        prices, batteries = self.settings.prices, [own for own in design.batteries if own.index is None]
        n_smart = len(set(design.smart).difference(self.existing.smart))
        switches = prices.ssw * n_smart + prices.switch * self.n_proposed_switches(design) * bool(batteries or n_smart)
        return float(
            sum(self.battery_price(self.segment_of(own), own.sn_mva, own.max_e_mwh) for own in batteries) + switches
        )

    @cached_property
    def cost_range(self) -> Range:
        """No purchase adds less to the objective, or more. An income can make it negative."""
        costs, least, most = self.settings.costs, 0.0, 0.0
        for m in (m for m, segment in enumerate(self.feeder.segments) if segment.sites):
            if (ranges := self.size_ranges(m)) is not None:
                corners = self.catalogue_sizes(m) or [(mva, mwh) for mva in ranges[0] for mwh in ranges[1]]
                own = [0.0, *(self.battery_cost(m, *sizes) for sizes in corners)]
                least, most = least + min(own), most + max(own)
        return least, most + costs.ssw * len(self.feeder.links) + costs.switch * sum(
            len(own.switches) for own in self.feeder.areas
        )
