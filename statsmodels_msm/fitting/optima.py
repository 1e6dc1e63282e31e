"""The best of several starts, and which state is to have which label."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import combinations, islice, permutations
from typing import NamedTuple

import numpy as np

from statsmodels_msm._messages import counted, listing
from statsmodels_msm.fitting.guesses import default_count
from statsmodels_msm.fitting.prepared import PreparedData
from statsmodels_msm.fitting.starting import THIN_ABOVE, starting_guesses
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.batches import run_batches
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.optimisation.starts import SAME, Ascent, Summit, climb_each, distinct
from statsmodels_msm.specification.recording import ERRORS, INITIAL

_FIRST_LEG, _SECOND_LEG, _TOL = 30, 150, 0.02
_MOST_PURSUED, _HOPELESS = 5, 25.0  # after the first leg: climbs, and how far behind the best
_MORE, _MOST_STARTS, _CONFIRMED = 8, 32, 3  # starts: added at a time, in all, and that agree
_PILOT_CHAINS, _MOST_FINISHED = 4_000, 3
_COLLAPSED = -7.0  # the log of a standard deviation, over that of its outcome
_CLOSE = 5.0  # in log-likelihood


@dataclass(frozen=True)
class Starts:
    """How many to try, if the user has said, and the source of the random ones."""

    count: int | None = None
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))


class Survey(NamedTuple):
    """The distinct maxima, best first, and the states whose labels can be exchanged."""

    summits: list[Summit]
    tried: int
    swappable: list[int]


def survey(
    prepared: PreparedData,
    job: Ascent,
    given: Floats | None,
    starts: Starts,
    executor: Executor | None,
) -> Survey | None:
    """Climb from several starts, the `given` position first. Return None if one is enough."""
    settings, unit = job.settings, prepared.unit
    chosen = starts.count is not None or given is not None
    wanted = starts.count or (1 if chosen else default_count(prepared))
    if not settings.maxiter or not prepared.coordinates.size:
        return None
    if wanted == 1 and (chosen or not prepared.spec.hidden):
        return None
    job = job._replace(settings=Settings(min(settings.maxiter, _SECOND_LEG), _TOL, hasty=True))
    thin = len(prepared.weights) > THIN_ABOVE and not prepared.effects
    pilot = job._replace(objective=_pilot(prepared, job.objective)) if thin else job
    supply = map(prepared.coordinates.closest_to, starting_guesses(prepared, starts.rng))
    positions = [] if given is None else [given]
    positions += islice(supply, wanted - len(positions))
    found = _raced(pilot, positions, executor, settings.report)
    summits = _sound(prepared, distinct(found, pilot.objective.unit))
    while not chosen and len(found) < _MOST_STARTS and _in_doubt(prepared, summits):
        # Half are fresh. The others are as near the best as they can be without its infinities.
        positions = list(islice(supply, _MORE))
        for fresh in positions[1::2]:
            fresh += np.clip(summits[0].position - fresh, -2, 2) * starts.rng.uniform(
                0.3, 1, len(fresh)
            )
        found += _raced(pilot, positions, executor, settings.report)
        summits = _sound(prepared, distinct(found, pilot.objective.unit))
    if thin:
        summits = finished(job, summits[:_MOST_FINISHED], unit)
    position, swappable = _relabelled(prepared, job, summits[0].position)
    return Survey([summits[0]._replace(position=position), *summits[1:]], len(found), swappable)


def _in_doubt(prepared: PreparedData, summits: list[Summit]) -> bool:
    """Say whether more starts may find better. Wrong records alone need one, if it ends well."""
    best = summits[0]
    if default_count(prepared) > 1 or sum(one.starts for one in summits) > 1:
        return len(summits) > 1 and (best.starts < _CONFIRMED or len(summits) > 3)
    return not best.converged or best.k_weak > 1 or bool(_mostly_wrong(prepared, best.position))


def _raced(
    job: Ascent,
    positions: list[Floats],
    executor: Executor | None,
    report: Callable[[str], None] | None,
) -> list[Summit]:
    """Climb a short way from each position. Of those that are not done by then, the best go on."""
    short = job._replace(
        settings=replace(job.settings, maxiter=min(job.settings.maxiter, _FIRST_LEG))
    )
    found = run_batches(climb_each, short, positions, executor, report)
    least = max(one.value for one in found) - _HOPELESS * job.objective.unit
    going = [at for at, one in enumerate(found) if not one.converged and one.value > least]
    going = sorted(going, key=lambda at: -found[at].value)[:_MOST_PURSUED]
    later = run_batches(climb_each, job, [found[at].position for at in going], executor, None)
    for at, one in zip(going, later, strict=True):
        found[at] = one._replace(iterations=one.iterations + found[at].iterations)
    return found


def _pilot(prepared: PreparedData, objective: Objective) -> Objective:
    pilot = prepared.thinned(_PILOT_CHAINS)
    return replace(pilot, prior=objective.prior)


def finished(job: Ascent, summits: list[Summit], unit: float) -> list[Summit]:
    """Climb on from maxima that were found on other data, lambdas or steps."""
    again = climb_each(job, [summit.position for summit in summits])
    return distinct(
        [new._replace(starts=old.starts) for new, old in zip(again, summits, strict=True)], unit
    )


def _levels(prepared: PreparedData, position: Floats) -> Floats:
    """Return each of the records' predictors at the mean of its covariates."""
    constants = np.flatnonzero(prepared.cells.column == 0)[len(prepared.spec.graph.origin) :]
    return prepared.coordinates.cells(position)[constants]


def _mostly_wrong(prepared: PreparedData, position: Floats) -> list[str]:
    """Name the wrong records that are likelier than the right one."""
    spec = prepared.spec
    at, levels = spec.recording.find(ERRORS), _levels(prepared, position)
    own = [] if at is None else spec.recording.predictors[at].ravel().tolist()
    return [spec.design.records[predictor] for predictor in own if levels[predictor] > 0]


def _sound(prepared: PreparedData, summits: list[Summit]) -> list[Summit]:
    """Leave out the climbs that reached no maximum, unless they are all that there is.

    A Gaussian state can gain without bound by shrinking onto a few equal values.
    """
    recording = prepared.spec.recording

    def collapsed(summit: Summit) -> bool:
        levels = _levels(prepared, summit.position)
        return any(
            (levels[recording.predictors[at][:, 1:]] < np.log(source.unit) + _COLLAPSED).any()
            for at, source in recording.outcomes.items()
        )

    kept = [summit for summit in summits if np.isfinite(summit.value) and not collapsed(summit)]
    return [one for one in kept if one.converged or one is kept[0]] or summits[:1]


def _means(prepared: PreparedData, position: Floats) -> Floats:
    """Return the first outcome's predictor in each state."""
    recording = prepared.spec.recording
    return _levels(prepared, position)[recording.predictors[next(iter(recording.outcomes))][:, 0]]


def _relabelled(prepared: PreparedData, job: Ascent, position: Floats) -> tuple[Floats, list[int]]:
    """Of the labellings that fit equally well, choose the one whose means rise."""
    spec = prepared.spec
    if not spec.recording.outcomes or spec.codes.errors or spec.graph.phases:
        return position, []
    states, adjacent = np.flatnonzero(spec.codes.lasting), spec.graph.adjacent
    means, each = _means(prepared, position), np.arange(len(states))
    orders = [
        np.argsort(means),
        *(np.where(each == a, b, np.where(each == b, a, each)) for a, b in combinations(each, 2)),
    ]
    orders = list(map(np.array, permutations(each))) if len(each) < 5 else orders
    penalty = job.objective.penalty(job.lambdas)

    def height(at: Floats) -> float:
        return job.objective.at(at, False).loglike - penalty.value(at)

    value, equals = height(position), [(tuple(means), position, each)]
    for order in orders:
        old = np.arange(len(adjacent))
        old[states] = states[order]
        if (order != each).any() and (adjacent[np.ix_(old, old)] == adjacent).all():
            other = _permuted(prepared, position, old, order)
            if abs(height(other) - value) < SAME * prepared.unit:
                equals.append((tuple(means[order]), other, order))
    moved = np.any([order != each for *_, order in equals], axis=0)
    return min(equals, key=lambda one: one[0])[1], states[moved].tolist()


def _permuted(prepared: PreparedData, position: Floats, old: Ints, order: Ints) -> Floats:
    """Give each state the parameters of the `old` one. `order` is that among the hidden states."""
    spec, cells, graph = prepared.spec, prepared.cells, prepared.spec.graph
    coefficients = prepared.coordinates.cells(position)
    table = np.zeros((cells.transition[-1] + 1, cells.column.max() + 1))
    table[cells] = coefficients[: len(cells.column)]
    number = np.zeros(graph.adjacent.shape, dtype=int)
    number[graph.source, graph.target] = np.arange(len(graph.source))
    table[: len(graph.source)] = table[number[old[graph.source], old[graph.target]]]
    for source, own in zip(spec.recording.sources, spec.recording.predictors, strict=True):
        own = own + len(graph.source)
        if source.kind == INITIAL:
            logits = np.vstack([0 * table[0], table[own[:, 0]]])[order]
            table[own[:, 0]] = logits[1:] - logits[0]
        else:
            table[own] = table[own[order]]
    coefficients[: len(cells.column)] = table[cells]
    return prepared.coordinates.closest_to(coefficients)


def optima_notes(prepared: PreparedData, found: Survey | None, position: Floats) -> list[str]:
    """Say if there were several maxima, or if states may have swapped labels."""
    notes, spec = [], prepared.spec
    if wrong := _mostly_wrong(prepared, position):
        notes.append(
            f"A wrong record is likelier than the right one ({listing(wrong, quote=False)}), so "
            "states may have swapped labels or merged. Check that each still means what its "
            "name says."
        )
    if found is None:
        return notes
    best, *others = found.summits
    if others:
        notes.append(
            f"{found.tried} starts reached {len(found.summits)} different maxima (see `optima`). "
            f"This is the "
            f"best, from {counted(best.starts, 'start')}; the next is "
            f"{2 * (best.value - others[0].value):.3g} higher in -2 "
            "log-likelihood." + " Try more with fit(starts=...)." * (best.starts < 2)
        )
    if spec.recording.outcomes:
        name = next(iter(spec.recording.outcomes.values())).name
        order = np.argsort(_means(prepared, position))
        close = [one for one in others if best.value - one.value < _CLOSE * prepared.unit]
        if found.swappable:
            labels = listing(spec.graph.labels(np.array(found.swappable)), quote=False)
            notes.append(
                f"States {labels} can swap labels at the same likelihood. They are put in rising "
                f"order of {name}."
            )
        elif any((np.argsort(_means(prepared, one.position)) != order).any() for one in close):
            notes.append(
                f"A maximum that is nearly as high has the states in another order of {name}, so "
                "they may have swapped labels."
            )
    return notes
