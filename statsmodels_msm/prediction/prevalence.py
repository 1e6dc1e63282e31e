"""The shares of the living in each state that the hazards imply, and the life table from them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from statsmodels_msm._messages import warn
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run
from statsmodels_msm.prediction.engine import Integrator, design_matrix
from statsmodels_msm.prediction.estimate import Estimate, LabelledValues
from statsmodels_msm.prediction.periods import Period, read_times
from statsmodels_msm.prediction.predictor import Predictor, named_axes
from statsmodels_msm.prediction.profiles import Profiles
from statsmodels_msm.prediction.quantities import life_expectancy, probabilities
from statsmodels_msm.prediction.ranges import PROBABILITY
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.specification.column_types import take

_FORGOTTEN, _REMEMBERED = 1e-5, 0.005  # changes in a share
_LOOKS_BACK = (0.5, 1, 2, 4, 8, 16)  # times the data's span
_SQUARINGS = 60
_MOST_PIECES = 1000
_MOST_DECAY = 8.0  # of the log of survival in a piece, beyond which its shares lose digits


class _Cohort:
    """Profiles followed in pieces from `since`, with the dead taken out after each."""

    def __init__(
        self, predictor: Predictor, profiles: Profiles, times: Floats, since: float
    ) -> None:
        spec, changes = predictor.spec, profiles.path.times
        self.predictor, self.profiles, self.since = predictor, profiles, since
        self.endless = not np.isfinite(since)
        first = min(times.min(), *changes[:1], np.inf) if self.endless else since
        fixed = np.array([first, *times, *changes[(changes > first) & (changes < times.max())]])
        count = int(np.clip(np.ceil((times.max() - first) / spec.longest_step), 1, _MOST_PIECES))
        self.edges = np.union1d(fixed, np.linspace(first, times.max(), count + 1))
        if self.endless:  # one more piece, which is repeated until nothing changes
            self.edges = np.append(first - spec.longest_step, self.edges)
        elif len(self.edges) == 1:
            self.edges = self.edges.repeat(2)
        for _ in range(4):
            self._lay_out()
            alive = self._matrices(predictor.fit.params[None], False).sum(axis=3).max(axis=2)
            parts = np.ceil(-np.log(alive.min(axis=(0, 2)).clip(1e-15, 0.5)) / _MOST_DECAY).astype(
                int
            )
            if parts.max() == 1 or parts.sum() > _MOST_PIECES:
                break
            cuts = map(np.linspace, self.edges, self.edges[1:], parts + 1)
            self.edges = np.unique(np.concatenate(list(cuts)))
        self.wanted = np.searchsorted(self.edges, times)

    def _lay_out(self) -> None:
        predictor, profiles = self.predictor, self.profiles
        pieces = np.tile(np.column_stack([self.edges[:-1], self.edges[1:]]), (profiles.count, 1))
        columns = take(profiles.columns, np.arange(profiles.count).repeat(len(self.edges) - 1))
        quantity = probabilities(predictor.spec.graph.chain)
        integrator = Integrator(
            predictor.spec, quantity, columns, pieces, profiles.path, predictor.step
        )
        self.integrator = integrator.refined(predictor.fit.params)

    def _matrices(self, params: Floats, rough: bool) -> Floats:
        """Return P among the living, as (profiles, pieces, from, to, draws)."""
        living = self.predictor.spec.graph.chain.living
        integrator = self.integrator.coarsened(params) if rough else self.integrator
        rows, parts = zip(*integrator.in_parts(params), strict=True)
        whole = np.concatenate([part[:, :, :, 0][living][:, living] for part in parts], axis=2)
        whole = np.moveaxis(whole, 2, 0)[np.argsort(np.concatenate(rows))]
        return whole.reshape(self.profiles.count, -1, *whole.shape[1:])

    def shares(self, params: Floats, start: Floats, rough: bool = False) -> Floats:
        """Return (profiles, times, living phases, draws). `start` lacks the times."""
        matrices = self._matrices(params, rough)[self.profiles.which]
        found = [np.broadcast_to(start, (len(matrices), *matrices.shape[3:]))]
        with np.errstate(all="ignore"):
            for _ in range(_SQUARINGS * self.endless):
                reach = np.einsum("prd,prsd->psd", found[0], matrices[:, 0])
                found[0] = reach / reach.sum(axis=1, keepdims=True)
                first = matrices[:, 0] / reach.sum(axis=1)[:, None, None]
                matrices[:, 0] = np.einsum("prkd,pksd->prsd", first, first).clip(0, 1e100)
            for piece in range(matrices.shape[1]):
                reach = np.einsum("prd,prsd->psd", found[-1], matrices[:, piece])
                found.append(reach / reach.sum(axis=1, keepdims=True))
        return np.stack(found, axis=1)[:, self.wanted]


def _long_ago(
    predictor: Predictor, profiles: Profiles, times: Floats, start: Floats
) -> tuple[_Cohort, str]:
    """Go back until it makes no difference to go further. Also say how far that was."""
    spec, params = predictor.spec, predictor.fit.params[None]
    if not spec.design.varies:
        return _Cohort(predictor, profiles, times, -np.inf), ""
    first = np.full(profiles.count, times.min())
    design_matrix(spec.design, profiles.columns, first + 1e-9 * np.ptp(spec.span))  # it must exist
    origin = spec.timeline.origins(profiles.columns, first, first + 1).max()
    # With no way back the first state is forgotten only if moves out of it fade as time goes back.
    # A spline cannot show that, and otherwise the cohort starts when time does.
    one_way = not spec.graph.reachable[spec.graph.living, spec.graph.living.argmax()].all()
    dawn = max(min(0, spec.span[0], times.min()), origin)
    curved = any(
        spec.design.uses_time(term) and spec.design.on_hazard(term) for term in spec.smooth_terms
    )
    if one_way and curved:
        return _Cohort(predictor, profiles, times, dawn), ""
    last, change = None, np.inf
    for look in _LOOKS_BACK:
        cohort = _Cohort(
            predictor, profiles, times, max(times.min() - look * np.ptp(spec.span), origin)
        )
        shares = cohort.shares(params, start)
        if not np.isfinite(shares).all():
            break
        change = np.inf if last is None else float(np.abs(shares - last[1]).max())
        last = cohort, shares
        if change < _FORGOTTEN or cohort.since == origin:
            change = 0
            break
    if last is None or (
        one_way and (change > _REMEMBERED / 10 or last[1][:, :, 0].max() < _REMEMBERED / 10)
    ):
        return _Cohort(predictor, profiles, times, dawn), ""
    doubt = f" Going back further would still move a share, by {min(change, 1):.2g}."
    return last[0], doubt * (change > _REMEMBERED / 10)


def prevalence(predictor: Predictor, time: Any, exog: Any, since: Any) -> Estimate:
    """Return the shares at each time."""
    spec, graph, times = predictor.spec, predictor.spec.graph, read_times(time, "time")
    if predictor.horizon is not None:
        raise SpecificationError("Prevalence is at a `time`, and has no `horizon`.")
    first = -np.inf if since is None else read_times(since, "since").max()
    if first > times.min() or np.size(since) > 1:
        raise SpecificationError("`since` must be one time, and no `time` may come before it.")
    table, living = predictor.table(exog), graph.chain.living
    profiles = predictor.profiles(table, first, len(times) * len(living) ** 2)
    mixture = predictor.mixture(table, Period(np.array([[first]]), times[None], times))

    def start(drawn: Uncertainty | None) -> Floats:
        return mixture.at(drawn)[:, 0, living] if mixture else np.eye(living.sum())[:1, :, None]

    if since is None:
        cohort, doubt = _long_ago(predictor, profiles, times, start(None))
    else:
        cohort, doubt = _Cohort(predictor, profiles, times, first), ""
        each = [
            cohort.shares(predictor.fit.params[None], one[:, None]) for one in np.eye(living.sum())
        ]
        if not mixture and (gap := np.ptp(each, axis=0).max()) > _REMEMBERED:
            doubt = (
                f" That is not forgotten: another state then would move a share by up to {gap:.2g}."
            )

    def compute(drawn: Uncertainty | None) -> Floats:
        params = predictor.fit.params[None] if drawn is None else drawn.params
        shares = cohort.shares(params, start(drawn), drawn is not None)
        if profiles.shares is not None:
            shares = np.tensordot(profiles.shares, shares, axes=1)[None]
        return shares[:, :, None]

    point = compute(None)
    values = point if predictor.uncertainty.method == "none" else compute(predictor.uncertainty)

    def labelled(labels: list[Any], firsts: Ints) -> LabelledValues:
        summed = partial(np.add.reduceat, indices=firsts, axis=3)
        axes, probes = (
            named_axes(profiles, times, ["living"], labels),
            predictor.probes(cohort.edges[0], times.max()),
        )
        one = predictor.labelled(
            "Prevalence", axes, summed(point)[..., 0], summed(values), PROBABILITY
        )
        return predictor.sound(one, lambda drawn: summed(compute(drawn)), profiles, probes)

    found = labelled(
        graph.labels(graph.living), np.flatnonzero(first_of_run(graph.reported[living]))
    )
    if graph.phases:
        found = replace(found, phases=labelled(graph.chain.labels(living), np.arange(living.sum())))
    who = "as `initial` says" if mixture else f"in state {graph.labels(graph.living)[0]}"
    note = (
        f"Prevalence is that of a cohort {who} at {spec.design.time} = {cohort.since:.4g}.{doubt}"
        + " To choose that time, give prevalence() a `since`." * (since is None)
    )
    notes = [note] * (not cohort.endless)
    if cohort.endless and not graph.adjacent[:, graph.living.argmax()].any() and living.sum() > 1:
        notes.append(
            f"Nobody returns to state {graph.labels(graph.living)[0]} and the hazards are "
            f"constant, so this is the prevalence "
            "among the last survivors of an endless past. Give prevalence() a `since`."
        )
        warn(notes[-1], PredictionWarning)
    found = replace(found, notes=(*found.notes, *notes), by_row=len(times) > 1, wording="in")
    return predictor.finished(found, profiles, profiles.columns, cohort.edges[0], times.max())


def life_table(
    predictor: Predictor, ages: Any, end: Any, exog: Any, discount: float, utilities: Any
) -> Estimate:
    """Return expectancies at each age, from the prevalence there unless `initial` is given."""
    ages = read_times(ages, "ages")
    if predictor.initial is None:
        rows = predictor.alike(average=False, weights=None, horizon=None)
        frame = predictor.table(exog, end).frame
        predictor = predictor.alike(initial=prevalence(rows, ages, frame, None))
    quantity = life_expectancy(predictor.spec.graph, discount, utilities)
    return predictor.integrate(quantity, ages, end, exog, by_age=True)
