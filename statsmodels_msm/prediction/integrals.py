"""Profiles followed through a period: the engine's work on each distinct one, gathered by row."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, distinct_rows
from statsmodels_msm.prediction.averaging import Rows, Totals
from statsmodels_msm.prediction.context import Population, PredictionContext
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.periods import Period, read_period
from statsmodels_msm.prediction.quantities import Quantity
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.specification import Specification


def integrate(
    context: PredictionContext, quantity: Quantity, start: Any, end: Any, exog: Any
) -> Estimate:
    """Return a quantity from each `start` to each `end`."""
    table = context.table(exog, start, end)
    period = read_period(context.spec.roles, context.or_zero(start), end, context.horizon, table)
    initial = context.initial_states(table, period)
    profiles = context.profiles(table, period.start.min(), len(period.labels) * quantity.size)
    return follow(Population(context, profiles, initial), quantity, period)


def follow(population: Population, quantity: Quantity, period: Period) -> Estimate:
    """Return a quantity over a period."""
    context = population.context
    initial = population.initial
    integral = ProductIntegral(population, quantity, period)
    count = len(quantity.targets)

    def totals(rows: Rows) -> Totals:
        if initial is None:
            return integral.totals(rows.params, None, rows.rough)
        starts, living = initial.weights(rows)
        values, divisor = integral.totals(rows.params, starts, rows.rough)
        return values, divisor if living is None else living

    def compute(drawn: Uncertainty) -> Floats:
        return population.averaged(totals, drawn)[..., :count, :]

    whole = population.averaged(totals, context.point)
    values = point = whole[..., :count, :]
    if context.uncertainty.method != "none":
        values = compute(context.uncertainty)
        if context.method != "delta":
            unmoved = (values == values[..., :1]).all(axis=-1, keepdims=True)
            values = np.where(unmoved, point, values)
    sources = ["initial"] if initial else integral.sources
    axes = population.profiles.axes(period.labels, sources, quantity.targets)
    elapsed = period.end - period.start
    bounds = quantity.range_after(elapsed.max(axis=0) if context.average else elapsed)
    found = context.labelled(quantity.title, axes, point[..., 0], values, bounds)
    probes = population.probes(period.start.min(), period.end.max())
    found = population.checked(found, compute, probes)
    found = replace(found, wording=quantity.wording)
    if quantity.aside:
        aside = np.broadcast_to(whole[..., count:, 0], found.value.shape)
        found = replace(found, extras={quantity.aside: aside})
    found = population.started(context.dated(found, period), quantity.one_stay)
    own = integral.integrator
    first, last = own.times[:, [0, -1]].T
    return population.finished(found, own.columns, first, last, quantity.one_stay)


def entry_rows(graph: Graph, rows: Ints) -> tuple[Ints, list[object]]:
    """Find, among rows by expanded state, those of first phases, and label them."""
    chosen = np.flatnonzero(np.isin(rows, graph.entry))
    return chosen, graph.labels(graph.reported[rows[chosen]])


@dataclass(frozen=True)
class Gathering:
    """How parts of (distinct, times, from, to, draws) become (profiles, times, from, to, draws)."""

    which: Ints  # the distinct one of each (profile, start)
    shares: Floats | None  # of each profile, when averaging
    rows: Ints  # the expanded state of each `from`
    shown: Ints  # those that are kept, unless they are mixed

    def __call__(self, parts: Iterable[tuple[Ints, Floats]], initial: Floats | None) -> Floats:
        """Join or average the parts. `initial` is (profiles, starts, states, draws), or 1s."""
        if initial is None and len(self.shown) < len(self.rows):
            parts = ((own, part[:, :, self.shown]) for own, part in parts)
        initial = None if initial is None else initial[:, :, self.rows]
        if self.shares is not None:
            return self._averaged(parts, self.shares, initial)
        owns, values = zip(*parts, strict=True)
        found = np.concatenate(values)[np.argsort(np.concatenate(owns))[self.which]]
        if initial is not None:
            found = np.sum(found * initial[:, :, None, :, None], axis=3, keepdims=True)
        return found.reshape(len(found), found.shape[1] * found.shape[2], *found.shape[3:])

    def _averaged(
        self, parts: Iterable[tuple[Ints, Floats]], shares: Floats, initial: Floats | None
    ) -> Floats:
        each = shares[:, None, None, None] * (np.ones((1, 1, 1, 1)) if initial is None else initial)
        starts = self.which.shape[1]
        weights = np.zeros((self.which.max() + 1, *each.shape[2:]))
        np.add.at(weights, self.which, each)
        start = np.zeros(len(weights), dtype=int)
        start[self.which] = np.arange(starts)
        totals: dict[int, Floats] = {}
        for own, part in parts:
            for at in np.unique(start[own]).tolist():
                here = start[own] == at if starts > 1 else slice(None)
                total = np.einsum("pfd,ptfsd->tfsd", weights[own[here]], part[here])
                totals[at] = totals.get(at, 0) + total
        found = np.concatenate([totals[at] for at in range(starts)])[None]
        return found if initial is None else found.sum(axis=2, keepdims=True)


class ProductIntegral:
    """A quantity over a period, on a mesh that suits the estimates."""

    def __init__(
        self, population: Population, quantity: Quantity, period: Period, searching: bool = False
    ) -> None:
        spec = population.spec
        profiles = population.profiles
        _require_an_end(spec, quantity, period)
        starts = period.start.shape[1]
        profile: Ints = np.arange(profiles.count)
        which = profiles.which
        start, end = period.start, period.end
        if period.by_row:
            start, end = (np.broadcast_to(own, (len(which), own.shape[1])) for own in (start, end))
            chosen, which = distinct_rows([which, *start.T, *end.T])
            profile = profiles.which[chosen]
            start, end = start[chosen], end[chosen]
        if starts > 1:  # each start is followed on its own
            start, end = (
                np.broadcast_to(own, (len(profile), starts)).reshape(-1, 1) for own in (start, end)
            )
            profile = profile.repeat(starts)
        times, self._wanted = _stops(start, end, profiles.path.times)
        times = np.broadcast_to(times, (len(profile), times.shape[1]))
        self.integrator = population.integrator(quantity, profile, times, searching)
        shown, self.sources = entry_rows(spec.graph, quantity.rows)
        which = which[:, None] * starts + np.arange(starts)
        self._gather = Gathering(which, profiles.shares, quantity.rows, shown)

    def totals(self, params: Floats, initial: Floats | None, rough: bool = False) -> Totals:
        """Return (profiles, times, from, to, draws). Draws can do with a `rough` mesh."""
        integrator = self.integrator.coarsened(params) if rough else self.integrator
        parts = ((own, self._wanted_of(own, part)) for own, part in integrator.in_parts(params))
        found = self._gather(parts, initial)
        if not integrator.quantity.conditional:
            return found, None
        # A mean among those who get there weighs each profile and start by its chance of that.
        total, chance = np.split(found, 2, axis=3)
        return total, chance

    def _wanted_of(self, own: Ints, part: Floats) -> Floats:
        part = part.transpose(2, 3, 0, 1, 4)
        if len(self._wanted) == 1:
            return part[:, self._wanted[0]]
        return part[np.arange(len(own))[:, None], self._wanted[own]]


def _stops(start: Floats, end: Floats, changes: Floats) -> tuple[Floats, Ints]:
    """Return each row's start and rising stops, and which of those stops each end is."""
    if len(start) == len(end) == 1:
        stops = np.union1d(end, changes[(changes > start[0, 0]) & (changes < end.max())])
        return np.append(start, stops)[None], np.searchsorted(stops, end)
    stops = np.hstack([end, np.clip(changes, start, end.max(axis=1, keepdims=True))])
    order = np.argsort(stops, axis=1, kind="stable")
    rising = np.take_along_axis(stops, order, axis=1)
    return np.hstack([start, rising]), np.argsort(order, axis=1)[:, : end.shape[1]]


def _require_an_end(spec: Specification, quantity: Quantity, period: Period) -> None:
    if np.isfinite(period.end).all():
        return
    if not spec.design.constant:
        raise SpecificationError(
            "An infinite horizon needs constant hazards, and these vary with time. "
            f"Give a finite `{period.end_name}`, late enough for the purpose."
        )
    if not quantity.settles:
        raise SpecificationError(
            "An infinite horizon needs an absorbing state that can be reached from "
            f"every other. Give a finite `{period.end_name}`."
        )
