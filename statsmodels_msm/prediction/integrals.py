"""Profiles followed through a period: the engine's work on each distinct one, gathered by row."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, distinct_rows
from statsmodels_msm.prediction.averaging import Totals
from statsmodels_msm.prediction.engine import Integrator
from statsmodels_msm.prediction.periods import Period
from statsmodels_msm.prediction.profiles import Profiles
from statsmodels_msm.prediction.quantities import Quantity
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.specification import Specification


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
        self,
        spec: Specification,
        quantity: Quantity,
        profiles: Profiles,
        period: Period,
        step: float | None,
        params: Floats,
        searching: bool = False,
    ) -> None:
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
        columns = take(profiles.columns, profile)
        integrator = Integrator(spec, quantity, columns, times, profiles.path, step)
        self.integrator = integrator.refined(params, searching)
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
    if spec.design.varies:
        raise SpecificationError(
            "An infinite horizon needs constant hazards, and these vary with time. "
            f"Give a finite `{period.end_name}`, late enough for the purpose."
        )
    if not quantity.settles:
        raise SpecificationError(
            "An infinite horizon needs an absorbing state that can be reached from "
            f"every other. Give a finite `{period.end_name}`."
        )
