"""What may be bought in each segment, and what equipment costs."""

import math
from dataclasses import dataclass
from functools import cached_property

from pp_blackstart.study.design import Design
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.settings.settings import Settings

# The least and the most of something.
Range = tuple[float, float]

# A margin for round-off, so that a battery which costs exactly the budget is within it.
_BUDGET_TOLERANCE = 1e-12
# It stands in for a price of 0 in a division, so that the budget does not limit a size that is free.
_NEGLIGIBLE_PRICE = 1e-9


@dataclass(frozen=True, eq=False)
class Market:
    """The sizes, prices and costs of batteries and switches.

    A price is paid once, and is in thousands of the currency. So a price for each kVA is also the one for each MVA.
    A cost is what the purchase adds to the objective. Both are linear in a battery's rating and capacity, but for a
    surcharge where a site or an entry of the catalogue has a price of its own.

    Attributes:
        existing: The equipment that every design includes.
        owned: The part of that which is paid for.
    """

    feeder: Feeder
    settings: Settings
    existing: Design
    owned: Design

    @cached_property
    def required_segments(self) -> list[int]:
        """The segments that have to get a new battery: those that require one and have none yet."""
        equipped = {self.feeder.segment_of(battery) for battery in self.existing.batteries if not battery.fuelled}
        sites = enumerate(self.feeder.site_data)
        return [segment for segment, site in sites if site.required and segment not in equipped]

    @property
    def budget(self) -> float:
        """The most that the prices may add up to. It is infinite without a budget."""
        return math.inf if self.settings.budget_money is None else self.settings.budget_money / 1000

    def _site_setting(self, segment: int, name: str) -> float:
        """Return the segment's own value for a setting, or the setting if it has none."""
        site_value = getattr(self.feeder.segments[segment].site_data, name)
        return float(getattr(self.settings, name) if math.isnan(site_value) else site_value)

    def _size_limits(self, segment: int) -> tuple[Range, Range]:
        """Return the ranges of a new battery's rating and capacity, whatever they cost."""
        settings = self.settings
        max_mva = min(self._site_setting(segment, "bess_max_mva"), settings.budget_mva)
        max_mwh = min(self._site_setting(segment, "bess_max_mwh"), settings.budget_mwh)
        return (settings.bess_min_mva, max_mva), (settings.bess_min_mwh, max_mwh)

    def catalogue_sizes(self, segment: int) -> list[tuple[float, float]]:
        """Return the rating and the capacity of each entry of the catalogue that suits the segment and the budgets."""
        (min_mva, max_mva), (min_mwh, max_mwh) = self._size_limits(segment)
        max_price = self.budget * (1 + _BUDGET_TOLERANCE)
        sizes = []
        for entry in self.settings.bess_catalogue or ():
            mva, mwh = entry.sn_mva, entry.max_e_mwh
            fits = min_mva <= mva <= max_mva and min_mwh <= mwh <= max_mwh
            if fits and self.battery_price(segment, mva, mwh) <= max_price:
                sizes.append((mva, mwh))
        return sizes

    def size_ranges(self, segment: int) -> tuple[Range, Range] | None:
        """Return the ranges of a new battery's rating and capacity in the segment, or None if it can get none."""
        if self.settings.bess_catalogue:
            sizes = self.catalogue_sizes(segment)
            if not sizes:
                return None
            ratings, capacities = zip(*sizes, strict=True)
            return (min(ratings), max(ratings)), (min(capacities), max(capacities))

        # Either size can grow by what the budget leaves after the smallest battery.
        (min_mva, max_mva), (min_mwh, max_mwh) = self._size_limits(segment)
        prices = self.settings.prices
        spare = self.budget - self.battery_price(segment, min_mva, min_mwh)
        max_mva = min(max_mva, min_mva + spare / (prices.mva or _NEGLIGIBLE_PRICE))
        max_mwh = min(max_mwh, min_mwh + spare / (prices.mwh or _NEGLIGIBLE_PRICE))
        if min_mva <= max_mva and min_mwh <= max_mwh:
            return (min_mva, max_mva), (min_mwh, max_mwh)
        return None

    def site_surcharge(self, segment: int) -> float:
        """Return by how much the price of a site in this segment is above the usual one."""
        return self._site_setting(segment, "price_per_site") / 1000 - self.settings.prices.site

    def entry_surcharge(self, mva: float, mwh: float) -> float:
        """Return by how much the catalogue's price for these sizes is above that by kVA and kWh, if it has one."""
        settings = self.settings
        for entry in settings.bess_catalogue or ():
            if entry.price is not None and entry.has_size(mva, mwh):
                return entry.price / 1000 - settings.price_per_kva * mva - settings.price_per_kwh * mwh
        return 0.0

    def battery_price(self, segment: int, mva: float, mwh: float) -> float:
        """Return the price of a battery of these sizes in the segment, with its site."""
        prices = self.settings.prices
        linear = prices.site + prices.mva * mva + prices.mwh * mwh
        return linear + self.site_surcharge(segment) + self.entry_surcharge(mva, mwh)

    def battery_cost(self, segment: int, mva: float, mwh: float) -> float:
        """Return what a battery of these sizes in the segment adds to the objective."""
        costs = self.settings.costs
        linear = costs.site + costs.mva * mva + costs.mwh * mwh
        surcharge = self.site_surcharge(segment) + self.entry_surcharge(mva, mwh)
        return linear + self.settings.cost_per_price * surcharge

    def equipped_segments(self, design: Design) -> set[int]:
        """Return the segments with a source, or beside a smart switch that is not owned.

        Their plans use the proposed switches of their area, so those have to be bought too.
        """
        with_source = set(map(self.feeder.segment_of, design.batteries))
        unowned_smart = set(design.smart).difference(self.owned.smart)
        return with_source.union(*(self.feeder.links[link].segments for link in unowned_smart))

    def n_proposed_switches(self, design: Design) -> int:
        """Return the number of proposed switches that a design needs."""
        if not self.feeder.areas:
            return 0
        return len(self.feeder.proposed_switches(self.equipped_segments(design)))

    def cost_of(self, design: Design) -> float:
        """Return what all of a design's batteries and switches add to the objective. A generator itself is free."""
        costs = self.settings.costs
        battery_costs = sum(
            self.battery_cost(self.feeder.segment_of(battery), battery.sn_mva, battery.max_e_mwh)
            for battery in design.batteries
            if not battery.fuelled
        )
        switch_costs = costs.ssw * len(design.smart) + costs.switch * self.n_proposed_switches(design)
        return float(battery_costs + switch_costs)

    def price_of(self, design: Design) -> float:
        """Return the price of what is new in a design. The proposed switches count only if something else is new."""
        new_batteries = [battery for battery in design.batteries if battery.is_new]
        new_smart = set(design.smart).difference(self.existing.smart)
        if not new_batteries and not new_smart:
            return 0.0
        prices = self.settings.prices
        battery_prices = sum(
            self.battery_price(self.feeder.segment_of(battery), battery.sn_mva, battery.max_e_mwh)
            for battery in new_batteries
        )
        switch_prices = prices.ssw * len(new_smart) + prices.switch * self.n_proposed_switches(design)
        return float(battery_prices + switch_prices)

    @cached_property
    def cost_range(self) -> Range:
        """The least and the most that any purchase can add to the objective. An income can make the least negative."""
        least, most = 0.0, 0.0
        for segment in range(len(self.feeder.segments)):
            # Buying nothing in the segment costs 0.
            options = [0.0, *(self.battery_cost(segment, mva, mwh) for mva, mwh in self._extreme_sizes(segment))]
            least += min(options)
            most += max(options)
        costs = self.settings.costs
        n_proposed = sum(len(area.switches) for area in self.feeder.areas)
        return least, most + costs.ssw * len(self.feeder.links) + costs.switch * n_proposed

    def _extreme_sizes(self, segment: int) -> list[tuple[float, float]]:
        """Return sizes among which are the cheapest and the dearest battery that the segment can get."""
        if not self.feeder.segments[segment].sites:
            return []
        if self.settings.bess_catalogue:
            return self.catalogue_sizes(segment)
        ranges = self.size_ranges(segment)
        if ranges is None:
            return []
        mva_range, mwh_range = ranges
        return [(mva, mwh) for mva in mva_range for mwh in mwh_range]
