"""A plan's decision in plain words: what to buy, what it costs and achieves, and how sure that is."""

import math
import re
from collections.abc import Iterator, Sequence

from pp_blackstart.output.business.business_case import BusinessCase
from pp_blackstart.study.solution.gaps import benefit_gap
from pp_blackstart.support.errors import listing

_PLURALS = {"battery": "batteries", "smart switch": "smart switches", "ordinary switch": "ordinary switches"}
_MOST_NAMED = 4
# A saving is notable if it is above this share of what outages cost today.
_NOTABLE_SAVING = 0.02
# The changes that the case follows without a new solve.
_OF_MONEY = re.compile(r"price_|voll_|income_|upkeep_|lifetime_|discount_|outages_per|currency|customers")


def format_figure(value: float) -> str:
    """With three digits or so, and never with an exponent."""
    digits = 0 if abs(value) >= 100 or not value else min(6, 2 - math.floor(math.log10(abs(value))))
    text = f"{round(value, digits) + 0.0:,.{digits}f}"
    return text.rstrip("0").rstrip(".") if digits else text


def _joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


class Decision:
    """The first of its `sentences` gives the `verdict`. A star marks each figure that rests on a placeholder.

    `changed` is what the user has changed since the solve.
    """

    def __init__(self, case: BusinessCase, changed: Sequence[str] = ()) -> None:
        self._case, self._changed, self._settings = case, changed, case.study.settings
        self._summary, self._with = case.net.blackstart["summary"], case.table["with"]
        self._by_money = case.net.blackstart["solved"]["settings"]["money"]
        self.price_mark = "*" * bool(case.placeholders["price"])
        self.mark = "*" * any(case.placeholders.values())
        self.saving = float(case.table.at["total_cost", "without"] - self._with.total_cost)
        self.against = "starting no source" if case.restored else "buying nothing"

    @property
    def verdict(self) -> str | None:
        """Whether to buy. There is no verdict without money, or where nothing may be bought."""
        if not self._by_money or self._case.restored:
            return None
        if not self._case.equipment.empty and (self.saving > 0 or self._reasons()):
            return "buy"
        is_proven = self._most_saved <= _NOTABLE_SAVING * self._case.table.at["outage_cost", "without"]
        return "buy_nothing" if is_proven and not self._changed else "undecided"

    @property
    def _most_saved(self) -> float:
        """By any purchase, in a year. It follows from the bound."""
        may_buy = self._case.net.blackstart["solved"]["bought"]
        return 1000 * (self._summary["baseline"] - self._summary["bound"]) if may_buy else 0.0

    @property
    def sentences(self) -> tuple[str, ...]:
        parts = (self._verdict(), self._achieves(), self._returns(), self._certainty(), self._footnote())
        return tuple(filter(None, map(" ".join, parts)))

    def _money(self, amount: float, mark: str | None = None) -> str:
        return f"{round(amount) + 0:,} {self._settings.currency}{self.mark if mark is None else mark}"

    def _verdict(self) -> Iterator[str]:
        case, bought, s = self._case, self._case.equipment, self._settings
        counts, price = bought.kind.value_counts(), self._money(self._with.investment, self.price_mark)
        items = [
            f"{counts[kind]} {kind if counts[kind] == 1 else many}" for kind, many in _PLURALS.items() if kind in counts
        ]
        if case.restored:
            yield "Nothing is bought."
            yield from [f"The net's {_joined(items)} would cost {price} new."] if items else []
            return
        if self.verdict == "undecided" and not self._changed:
            yield f"Undecided. A purchase might save up to {self._money(self._most_saved)} a year."
            yield "A search with a higher time_limit_s and gap=0 may settle that."
        elif bought.empty:
            yield "Undecided." if self.verdict == "undecided" else "Buy nothing."
        if bought.empty:
            within = "" if s.budget_money is None else f" within the budget of {self._money(s.budget_money, '')}"
            prices = f" at these prices{self.mark}" * self._by_money
            yield f"Nothing that was found{within} is worth buying{prices}."
            return
        if buses := [own for own, new in zip(case.net.res_bess_gfm.bus, case.is_new, strict=True) if new]:
            places = [f"bus {name}" if name.isdigit() else name for name in map(case.bus_name, buses)]
            sizes = f"{format_figure(bought.sn_mva.sum())} MVA and {format_figure(bought.max_e_mwh.sum())} MWh"
            where = _joined(places) if len(places) <= _MOST_NAMED else listing(places, _MOST_NAMED - 1)
            items[0] += f" ({sizes}{' in all' * (len(buses) > 1)}, at {where})"
        purchase, reasons = f"{_joined(items)} for {price}", self._reasons()
        if self.saving > 0:
            yield f"Buy {purchase}."
        elif self._by_money and not (reasons or buses or self._changed):
            yield f"Nothing that was found is worth buying at these prices{self.mark}."
            yield f"This plan has {purchase}, since each source of your own gets one. restore() gives the plan without."
        else:
            yield f"The plan buys {purchase}, which does not pay{' at these prices*' * bool(self.mark)}."
            yield from [f"It is bought because {_joined(reasons)}."] if reasons and not self._changed else []

    def _reasons(self) -> list[str]:
        """For which a plan may buy what does not pay."""
        case = self._case
        required = [own.index for own in case.study.feeder.segments if own.site_data.required]
        reasons = {
            "a site is required": case.net.res_bess_gfm.segment[case.is_new].isin(required).any(),
            "critical load has a deadline": self._settings.critical_within_min is not None,
            "the worst outages have extra weight": bool(self._settings.risk_weight),
        }
        return [text for text, holds in reasons.items() if holds and self._by_money]

    def _achieves(self) -> Iterator[str]:
        case, parts, each = self._case, list[str](), self._case.per_outage
        same = (case.equipment.empty and not case.restored) or each["with"].equals(each["without"])

        def compared(without: float, planned: float, unit: str) -> str:
            return f"{format_figure(planned)} {unit}" + f" instead of {format_figure(without)}" * (not same)

        for kind, critical in (("critical load", True), ("other load" if case.dark_min(True) else "load", False)):
            if (minutes := case.dark_min(critical)) is not None:
                parts.append(
                    f"{kind} {'is dark ' * (not parts)}for {compared(round(minutes[0]), round(minutes[1]), 'min')}"
                )
        mwh = each.loc[["unserved_critical_mwh", "unserved_other_mwh"]].sum()
        yield f"In the mean outage, {', and '.join(parts)}."
        lost = [compared(mwh["without"], mwh["with"], "MWh")]
        if "customer_minutes" in each.index:
            lost.append(
                compared(
                    each.at["customer_minutes", "without"], each.at["customer_minutes", "with"], "customer minutes"
                )
            )
        yield f"That loses {', and '.join(lost)}."
        left_out = case.loads.query("critical and dark_min > 0 and dark_min >= baseline_dark_min - 0.5").name
        if len(left_out) and not same:
            yield f"Of the critical loads, {listing(left_out, _MOST_NAMED)} gain{'s' * (len(left_out) == 1)} nothing."

    def _returns(self) -> Iterator[str]:
        own, s, table = self._with, self._settings, self._case.table
        mark = "*" * ("outages_per_year" in self._case.placeholders["other"])
        rate = f"At {format_figure(s.outages_per_year)} outage{'s' * (s.outages_per_year != 1)} a year{mark}"
        if self._case.equipment.empty:
            yield f"{rate}, outages cost {self._money(own.outage_cost)} a year."
            return
        balance = f"{self._money(abs(self.saving))} {'less' if self.saving > 0 else 'more'}"
        total = self._money(own.total_cost)
        yield f"{rate}, outages and equipment together cost {total} a year, which is {balance} than {self.against}."
        years, outages = own.payback_years, table.at["break_even_outages_per_year", "with"]
        beyond = f", which is beyond its life of {format_figure(s.lifetime_years)}" * bool(years > s.lifetime_years)
        payback = (
            f"pays back in {format_figure(round(years, 1))} years{self.mark}{beyond}"
            if years < math.inf
            else "never pays back"
        )
        even = f"breaks even, with interest, at {format_figure(outages)} outages a year{self.mark}"
        free = "its income alone covers its cost" if own.income else "costs nothing"
        even = {0: free, math.inf: "breaks even at no number of outages"}.get(outages, even)
        yield f"It {payback}, and {even}."
        if (spare := self._case.spare_switches) and s.price_per_switch:
            rows, price = listing(spare, 6), self._money(len(spare) * s.price_per_switch, self.price_mark)
            yield f"These scenarios do not need proposed switch {rows}. Leaving that out takes {price} off the price."

    def _certainty(self) -> Iterator[str]:
        of_net = [own for own in self._changed if not _OF_MONEY.search(own)]
        if self._changed:
            yield f"Since the solve, {listing(self._changed)} changed, so another plan may be better."
            yield "The prices are those of now." + " Sizes and energies are still the solve's: solve again." * bool(
                of_net
            )
        else:
            yield from self._proof()
        holds = "Every step holds in an AC power flow."
        if self._case.study.breaches or self._summary.get("unsolved"):
            holds = "The islands hold in an AC power flow. The grid's return breaks limits, as the notes say."
        yield from {
            True: [] if of_net else [holds],
            False: ["Some steps do not hold in an AC power flow, so do not rely on it."],
            None: ["It was not checked in an AC power flow."],
        }[self._summary["ac_safe"]]

    def _proof(self) -> Iterator[str]:
        summary, s, restored = self._summary, self._settings, self._case.restored
        if not s.money:
            if not restored:
                yield "The design was chosen by the loads' weights and not by money. Set prices to buy only what pays."
            if (share := benefit_gap(summary["objective"], summary["baseline"], summary["bound"])) < 1:
                most = (
                    "this equipment could gain by the loads' weights"
                    if restored
                    else "could be gained by those weights"
                )
                yield f"It misses at most {100 * share:.1f} % of what {most}."
            return
        others = "plan for these segments" if self.saving >= 0 else "plan that has to meet the same conditions"
        gap = 1000 * (summary["objective"] - summary["bound"])
        amount = f" by more than {self._money(gap)} a year{', with the weight on risk' * bool(s.risk_weight)}"
        others = "way to run this equipment" if restored else others
        yield f"It is proven that no {others} is better{amount * (gap > 0.5)}."

    def _footnote(self) -> Iterator[str]:
        if self.mark:
            values = [f"{name}={value:g}" for own in self._case.placeholders.values() for name, value in own.items()]
            yield f"* This rests on placeholders: {', '.join(values)}."
            yield from ["The amounts among them are US dollars."] * (
                self._settings.currency != "USD" and any("_per_k" in own or "price" in own for own in values)
            )
            yield "Set your own with configure()."
