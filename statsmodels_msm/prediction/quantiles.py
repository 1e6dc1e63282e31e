"""The time until a share of subjects has died, found by inverting survival."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm._messages import plain_numbers
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.averaging import Rows, Totals
from statsmodels_msm.prediction.context import Population, PredictionContext
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.initial import InitialDistribution
from statsmodels_msm.prediction.integrals import ProductIntegral, entry_rows
from statsmodels_msm.prediction.periods import Period, read_period
from statsmodels_msm.prediction.quantities import survival
from statsmodels_msm.prediction.ranges import POSITIVE
from statsmodels_msm.prediction.uncertainty import Uncertainty

_FIRST = np.append(0, 2.0 ** np.arange(-14, 1))  # of the period
_FOR_EVER = np.append(0, 4.0 ** np.arange(-10, 16))  # of the data's span
_NARROWINGS = 3  # of the bracket, before interpolating in it
_PARTS = 8  # into which each cuts it
# Where draws are first looked for, in logs. The two nearest hold the delta method's steps, and
# rarely a knot.
_AROUND = np.union1d(np.sinh(np.linspace(-4, 4, 25)) / np.sinh(4) * 1.2, [-3e-4, 3e-4])
_RANKS = np.r_[0, special.ndtr(np.linspace(-2.8, 2.8, 15)), 1]  # of the draws that are sought again
_LOOKS = 4  # at most, as each integrates every draw
_FURTHEST = 12.0  # in log time: an endless quantile counts as so far


class _Search(NamedTuple):
    """Where to look for the draws' quantiles."""

    around: Floats
    ranks: Floats
    kept: float  # of the lags, at most so far from the estimate, from one look to the next
    settled: float  # in log time


_THOROUGH = _Search(_AROUND, _RANKS, np.inf, 0.01)
# With a stay clock each lag is dear, so many draws are looked for at seven.
_FRUGAL = _Search(
    np.array([-1.2, -0.5, -0.2, 0, 0.2, 0.5, 1.2]),
    np.array([0, 0.025, 0.2, 0.8, 0.975, 1]),
    0,
    0.05,
)
_MANY_DRAWS = 50


def _crossing(lags: Floats, alive: Floats, share: float) -> tuple[Floats, Floats, Floats]:
    """Return the lags on each side of the quantile, and the quantile, as (rows, draws).

    The log of the cumulative hazard is nearly straight in log time, and is taken to be beyond.
    """
    with np.errstate(all="ignore"):
        height = np.log(-np.log(alive.clip(1e-300, 1))) - np.log(-np.log1p(-share))
        last = lags.argmax(axis=1).clip(1)[:, None, None]
        after = np.clip(np.sum(height < 0, axis=1, keepdims=True), 1, last)
        (low, high), (below, above) = (
            [np.take_along_axis(own, after - back, axis=1)[:, 0] for back in (1, 0)]
            for own in (lags[..., None], height)
        )
        found = low * (high / low) ** (below / (below - above))
    found = np.where((above < 0) & (above <= below), np.inf, found)  # survival has levelled off
    return low, high, np.where((low > 0) & np.isfinite(below), found, (low + high) / 2)


def _of_draws(
    curve: Callable[[Floats], Floats], centre: Floats, length: Floats, share: float, search: _Search
) -> Floats:
    """Return each draw's quantile: look near the estimate, then where the draws seem to be."""
    known = centre > 0
    if not known.any():
        return centre
    longest = np.fmax(length, centre * np.exp(_AROUND[-1]))
    logs = search.around
    before = np.full(len(search.ranks), np.inf if search is _FRUGAL else 0)
    for _ in range(_LOOKS):
        lags = np.minimum(np.nan_to_num(centre) * np.exp(logs), longest)
        found = _crossing(lags, curve(lags), share)[2]
        with np.errstate(all="ignore"):
            seen = np.log(np.minimum(found, longest) / centre)[known[:, 0]]
        ranked = np.quantile(np.nan_to_num(seen).clip(-_FURTHEST, _FURTHEST), search.ranks)
        if np.abs(ranked - before).max() < search.settled:
            break
        logs = np.union1d(logs[np.abs(logs) <= search.kept], ranked.round(2))
        before = ranked
    return np.where(known, found, centre)


def _first_lags(length: Floats, span: float) -> Floats:
    """Return where to look first, on the scale of the data however distant the end is."""
    if np.isinf(length).all():
        return span * _FOR_EVER[None]
    near = np.minimum(length, span) * _FIRST
    far = span * _FOR_EVER[(_FOR_EVER > 1) & (span * _FOR_EVER < length.max())]
    return np.hstack([near, np.minimum(far, length), length]) if length.max() > span else near


def _of_estimates(curve: Callable[..., Floats], lags: Floats, share: float) -> Floats:
    """Return each row's quantile, by narrowing a bracket among these first lags."""
    alive = curve(lags)
    gone = alive[:, 0, 0] <= 1 - share
    reached = alive[:, -1, 0] <= 1 - share
    low, high, found = _crossing(lags, alive, share)
    for left in reversed(range(_NARROWINGS)):
        lags = np.where(reached[:, None], low + (high - low) * np.linspace(0, 1, _PARTS + 1), 0)
        low, high, found = _crossing(lags, curve(lags, searching=left > 0), share)
    return np.where(gone, 0, np.where(reached, found[:, 0], np.nan))


def survival_quantile(
    context: PredictionContext, start: Any, end: Any, exog: Any, q: Any
) -> Estimate:
    """Return the time from `start` until each share `q` has died."""
    spec = context.spec
    shares = np.atleast_1d(plain_numbers(q, "q"))
    if shares.ndim > 1 or not shares.size or not ((shares > 0) & (shares < 1)).all():
        raise SpecificationError(f"`q` must lie between 0 and 1 (0.5 is the median); got {q}.")
    if spec.graph.living.all():
        raise SpecificationError("This graph has no absorbing state. Use stay_survival().")
    table = context.table(exog, start, end)
    quantity = survival(spec.graph)
    period = read_period(spec.roles, context.or_zero(start), end, context.horizon, table)
    if not spec.design.constant and np.isinf(period.end).any():
        raise SpecificationError(
            f"These hazards vary with time. Give a finite `{period.end_name}`, as far as to look."
        )
    profiles = context.profiles(table, period.start.min(), len(_AROUND) * len(quantity.rows))
    initial = context.initial_states(table, period)
    rows, sources = entry_rows(spec.graph, quantity.rows)
    origins = [initial]
    if initial is None:
        states = np.eye(len(spec.graph.reported))[quantity.rows[rows]]
        origins = [InitialDistribution(state[None, None], on_entry=True) for state in states]
    population = Population(context, profiles, initial)

    def alive(
        at: int, origin: Any, drawn: Uncertainty, lags: Floats, searching: bool = True
    ) -> Floats:
        """Return survival as (rows, lags, draws), from the start of one of the times."""
        first = period.start[:, [at % period.start.shape[1]]]
        own = Period(first, first + lags, lags[0])
        integral = ProductIntegral(population, quantity, own, searching)

        def totals(rows: Rows) -> Totals:
            starts = origin.at(rows)
            rough = rows.rough and bool(spec.design.stay)  # whose fine rule is too slow for draws
            return integral.totals(rows.params, starts[:, [at % starts.shape[1]]], rough)

        return population.averaged(totals, drawn)[:, :, 0, 0]

    lengths = period.end - period.start
    lengths = lengths.min(axis=0, keepdims=True) if context.average else lengths
    point = np.empty((len(profiles.index), len(period.labels), len(origins), len(shares)))
    for at, source, level in np.ndindex(point.shape[1:]):
        lags = _first_lags(lengths[:, [at]], float(np.ptp(spec.span)))
        curve = partial(alive, at, origins[source], context.point)
        point[:, at, source, level] = _of_estimates(curve, lags, shares[level])

    def compute(drawn: Uncertainty) -> Floats:
        values = np.empty((*point.shape, len(drawn.params)))
        many = drawn.method != "delta" and len(drawn.params) > _MANY_DRAWS
        search = _FRUGAL if many and spec.design.stay else _THOROUGH
        for at, source, level in np.ndindex(point.shape[1:]):
            centre = point[:, at, source, level, None]
            curve = partial(alive, at, origins[source], drawn)
            found = _of_draws(curve, centre, lengths[:, [at]], shares[level], search)
            values[:, at, source, level] = found
        return values

    drawn = context.uncertainty
    values = point[..., None] if drawn.method == "none" else compute(drawn)
    dead = f"{100 * shares[0]:g}% have" if len(shares) == 1 else "a share has"
    targets = [f"{100 * share:g}% dead" for share in shares]
    axes = profiles.axes(period.labels, ["initial"] if initial else sources, targets)
    result = context.labelled(f"Time until {dead} died", axes, point, values, POSITIVE)
    last = period.start + np.nan_to_num(point).max(axis=(2, 3))
    probes = population.probes(period.start.min(), last.max())
    result = population.checked(result, compute, probes)
    if late := int(np.isnan(point).sum()):
        cause = f"fewer than that share have died by `{period.end_name}`"
        note = f"{late:,} of the values are NaN, as {cause}."
        result = replace(result, notes=(*result.notes, note), keeps_missing=True)
    result = context.dated(replace(result, wording=""), period)
    result = population.started(result, one_stay=False)
    return population.finished(result, profiles.columns, period.start.min(), last.max())
