"""Make scenarios: a typical day for each season, crossed with outage durations."""

import logging
import math
from collections.abc import Mapping, Sequence
from datetime import time
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.cluster.vq import kmeans, vq
from scipy.special import betaincinv

from pp_blackstart.study.element_keys import element_key, key_from_heading
from pp_blackstart.study.scenario import MAX_SCENARIOS, MAX_STEPS, Scenario, as_profile
from pp_blackstart.support.arguments import checked_integer, checked_number
from pp_blackstart.support.errors import BlackstartError, listing

logger = logging.getLogger(__name__)

# The outage durations of Bai et al. (arXiv 2508.13306) in minutes, with their probabilities.
OUTAGES = {60: 0.1340, 120: 0.4290, 180: 0.2733, 240: 0.1637}
SEASONS = {"spring": (3, 4, 5), "summer": (6, 7, 8), "autumn": (9, 10, 11), "winter": (12, 1, 2)}
_RECOVERY_MIN = 120
_MOST_SAMPLED_VALUES = 50_000_000

Curve = float | Sequence[float]


def sample_scenarios(
    seasons: Mapping[str, Mapping[str, Curve]],
    outages: Mapping[float, float] | None = None,
    *,
    load_std: float = 0.05,
    pv_std: float = 0.15,
    n_samples: int = 1000,
    n_clusters: int = 1,
    seed: int = 0,
) -> list[Scenario]:
    """Sample Normal load and Beta PV around each season's curves, cluster the samples, and cross them with outages.

    A sampled day is high or low throughout. The seasons are equally likely.

    Args:
        seasons: For each season's name, its mean `load` and `pv`: a number, or one for each step. `pv` is at most 1.
        outages: Each outage's minutes and its probability. By default 60 to 240 minutes, as in the paper.
        load_std, pv_std: The standard deviation, as a share of the mean.
        n_clusters: How many typical days stand for each season. With 1 it is the samples' mean.

    Example:
        >>> sample_scenarios({"summer": {"load": 0.7, "pv": [0.4, 0.5]}, "winter": {"load": 0.9}}, n_clusters=2)
    """
    if not isinstance(seasons, Mapping) or not seasons:
        raise BlackstartError('seasons must be a dict such as {"winter": {"load": 0.9, "pv": 0.1}}.')
    load_std, pv_std, n = (
        checked_number("load_std", load_std),
        checked_number("pv_std", pv_std),
        checked_integer("n_samples", n_samples),
    )
    rng, days = np.random.default_rng(checked_integer("seed", seed, least=0)), {}
    for name, curves in seasons.items():
        if not isinstance(curves, Mapping) or set(curves) - {"load", "pv"}:
            raise BlackstartError(f"The season {name!r} must be a dict with the keys load and pv, not {curves!r}.")
        load, pv = (
            np.array(as_profile(f"{key} of {name!r}", curves.get(key, usual)))
            for key, usual in (("load", 1), ("pv", 0))
        )
        if load.ndim and pv.ndim and len(load) != len(pv):
            raise BlackstartError(
                f"The season {name!r} has {len(load)} steps of load and {len(pv)} of pv. Make them equal."
            )
        if pv.max() > 1 or n * max(load.size, pv.size) > _MOST_SAMPLED_VALUES:
            raise BlackstartError(f"The season {name!r} has pv above 1, or too many steps for {n} samples.")
        sampled = {
            "load": (1 + load_std * rng.standard_normal((n, 1))).clip(min=0) * load,
            "pv": _beta(rng, pv, pv_std, n),
        }
        days[str(name)] = (
            1 / len(seasons),
            {key: x if curve.ndim else x[:, 0] for (key, x), curve in zip(sampled.items(), (load, pv), strict=True)},
        )
    return _cross(days, _outages(outages), checked_integer("n_clusters", n_clusters), rng)


def _beta(rng: np.random.Generator, mean: np.ndarray, std: float, n: int) -> np.ndarray:
    """Each step has its own Beta distribution, and each sampled day one quantile of them all."""
    mean = np.atleast_1d(mean)
    # A share between 0 and 1 cannot vary more than this.
    variance = np.minimum((std * mean) ** 2, 0.9 * mean * (1 - mean))
    varies, samples = variance > 0, np.tile(mean, (n, 1))
    size = mean[varies] * (1 - mean[varies]) / variance[varies] - 1
    samples[:, varies] = betaincinv(mean[varies] * size, (1 - mean[varies]) * size, rng.random((n, 1)))
    return samples


def scenarios_from_series(
    series: pd.DataFrame | pp.pandapowerNet,
    outages: Mapping[float, float] | None = None,
    *,
    start: str = "09:00",
    step_min: float = 15,
    n_steps: int | None = None,
    n_clusters: int = 1,
    seed: int = 0,
) -> list[Scenario]:
    """Cut each day of measured series at the outage's hour, cluster the days by season, and cross them with outages.

    Seasons are those of the northern hemisphere, and are as likely as their share of the days.

    Args:
        series: Multipliers with a DatetimeIndex, in the columns `load`, `pv`, and such as `load[3]` for one element.
            Or a SimBench net, whose `profiles` then give each load and generator its own.
        outages: Each outage's minutes and its probability. By default 60 to 240 minutes, as in the paper.
        start: The time of day of step 0.
        step_min: The step of the study. Set the same with `configure`.
        n_steps: By default enough for the longest outage and two hours more.
        n_clusters: How many typical days stand for each season. With 1 it is the mean day.

    Example:
        >>> scenarios_from_series(simbench.get_simbench_net("1-LV-semiurb4--2-sw"), start="17:00")
    """
    durations, step_min = _outages(outages), checked_number("step_min", step_min, above=True)
    n_steps = checked_integer(
        "n_steps", n_steps or math.ceil((max(durations) + _RECOVERY_MIN) / step_min), most=MAX_STEPS
    )
    frame, shared = _simbench(series) if isinstance(series, pp.pandapowerNet) else (_validated(series), None)
    try:
        clock = time.fromisoformat(start.zfill(5))
    except (ValueError, AttributeError):
        raise BlackstartError(f'start must be a time of day such as "09:00", not {start!r}.') from None
    # The hour that the clocks repeat in autumn is averaged.
    frame = frame.set_axis(frame.index.tz_localize(None)).groupby(level=0).mean()
    dates = frame.index.normalize().unique()
    minutes = ((frame.index - dates[0]) / pd.Timedelta(minutes=1)).to_numpy()
    starts = ((dates - dates[0]) / pd.Timedelta(minutes=1)).to_numpy() + 60 * clock.hour + clock.minute
    windows = _step_means(minutes, frame.to_numpy(), starts[:, None] + step_min * np.arange(n_steps + 1))
    complete = np.isfinite(windows).all(axis=(1, 2))
    if not complete.any():
        raise BlackstartError(f"No day of the series is complete for {n_steps} steps from {start}. Fill its gaps.")
    if not complete.all():
        logger.warning("The series is incomplete on %s, which are left out.", listing(dates[~complete].date, 5))
    days = {}
    for season, months in SEASONS.items():
        if (own := complete & dates.month.isin(months)).any():
            days[season] = (
                own.sum() / complete.sum(),
                {key: windows[own, :, k] for k, key in enumerate(frame.columns)},
            )
    rng = np.random.default_rng(checked_integer("seed", seed, least=0))
    return _cross(days, durations, checked_integer("n_clusters", n_clusters), rng, shared)


def _step_means(minutes: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean between the edges of each row: (rows, steps, columns). A value holds until the next; gaps give NaN."""
    spacing = np.median(np.diff(minutes))
    lengths = np.append(np.diff(minutes), spacing)
    missing = np.isnan(values).any(axis=1) | (lengths > 1.5 * spacing)
    knots = np.append(minutes, minutes[-1] + spacing)
    totals = np.vstack(
        [np.zeros(values.shape[1] + 1), (np.c_[np.nan_to_num(values), missing] * lengths[:, None]).cumsum(axis=0)]
    )
    at_edges = np.stack([np.interp(edges, knots, total, np.nan, np.nan) for total in totals.T], axis=-1)
    means = np.diff(at_edges, axis=1) / np.diff(edges)[:, :, None]
    return np.where(means[:, :, -1:] > 1e-9, np.nan, means[:, :, :-1].clip(min=0))


def _validated(series: Any) -> pd.DataFrame:
    if (
        not isinstance(series, pd.DataFrame)
        or not isinstance(series.index, pd.DatetimeIndex)
        or series.index.nunique() < 2
    ):
        raise BlackstartError("series must be a DataFrame with a DatetimeIndex of several times, or a SimBench net.")
    names = [str(name).strip() for name in series.columns]
    keys = [name.lower() if name.lower() in ("load", "pv") else key_from_heading(name) for name in names]
    if None in keys or len(set(keys)) < len(keys) or not keys:
        raise BlackstartError(f"The series' columns must be load, pv or like load[3], once each, not {listing(names)}.")
    frame = series.set_axis(keys, axis=1).apply(pd.to_numeric, errors="coerce").astype(float)
    bad = (frame < 0) | np.isinf(frame) | (frame.isna() & series.notna().to_numpy())
    if bad.any(axis=None):
        where = f"{bad.any().idxmax()} at {bad.any(axis=1).idxmax()}"
        raise BlackstartError(f"The series' {where} is negative or no number. Correct it, or leave it empty.")
    return frame


def _simbench(net: pp.pandapowerNet) -> tuple[pd.DataFrame, dict[str, str]]:
    """The profiles of active power that the net's elements use, and each element's column among them."""
    profiles = net.get("profiles")
    if not isinstance(profiles, Mapping) or "load" not in profiles:
        raise BlackstartError("The net has no SimBench profiles. Pass a DataFrame of series instead.")
    known = pd.concat([frame.drop(columns="time") for frame in profiles.values()], axis=1)
    shared: dict[str, str] = {}
    for table, suffix in (("load", "_pload"), ("sgen", ""), ("gen", "")):
        names = net[table].get("profile", pd.Series(index=net[table].index, dtype=object))
        if unknown := [row for row, name in names.items() if f"{name}{suffix}" not in known]:
            raise BlackstartError(f"net.{table}, rows {listing(unknown)}: profile is not in net.profiles. Correct it.")
        shared |= {element_key(table, row): f"{name}{suffix}" for row, name in names.items()}
    times = pd.DatetimeIndex(pd.to_datetime(profiles["load"]["time"], dayfirst=True))
    frame = known.loc[:, ~known.columns.duplicated()][sorted(set(shared.values()))].set_axis(times)
    if (frame < 0).any(axis=None):
        logger.warning("Negative values of the profiles %s are taken as 0.", listing(frame.columns[(frame < 0).any()]))
    return frame.clip(lower=0), shared


def _outages(outages: Mapping[float, float] | None) -> dict[float, float]:
    if outages is not None and not isinstance(outages, Mapping):
        raise BlackstartError("outages must be a dict of minutes and probabilities, such as {60: 0.7, 240: 0.3}.")
    given = (OUTAGES if outages is None else outages).items()
    result = {
        checked_number("An outage's minutes", m): checked_number("An outage's probability", p, most=1) for m, p in given
    }
    if abs((total := math.fsum(result.values())) - 1) > 1e-5:
        raise BlackstartError(f"The outages' probabilities sum to {total:.7g}. Make them sum to 1.")
    return result


def _cross(
    days: Mapping[str, tuple[float, dict[str, np.ndarray]]],
    outages: Mapping[float, float],
    n_clusters: int,
    rng: np.random.Generator,
    shared: Mapping[str, str] | None = None,
) -> list[Scenario]:
    """`days` holds each season's probability and its days by series. `shared` names the series of each element."""
    if len(days) * n_clusters * len(outages) > MAX_SCENARIOS:
        raise BlackstartError(f"Seasons times clusters times outages exceed the limit of {MAX_SCENARIOS} scenarios.")
    scenarios = []
    for season, (probability, series) in days.items():
        points = np.column_stack(list(series.values()))
        centres = kmeans(points, min(n_clusters, len(points)), seed=rng)[0]
        labels = vq(points, centres[np.argsort(centres.sum(axis=1))])[0]
        for k, label in enumerate(np.unique(labels), 1):
            mean = {key: values[labels == label].mean(axis=0).round(6).tolist() for key, values in series.items()}
            own = {key: mean[name] for key, name in shared.items()} if shared else mean
            load, pv = own.pop("load", 1.0), own.pop("pv", 0.0)
            name, share = season + (f"_{k}" if n_clusters > 1 else ""), probability * (labels == label).mean()
            scenarios += [Scenario(f"{name}_{m:g}", share * p, m, load, pv, own) for m, p in outages.items()]
    return scenarios
