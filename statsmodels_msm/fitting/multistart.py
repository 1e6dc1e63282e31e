"""The best of several starts, and which state is to have which label."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from statsmodels_msm._messages import counted, listing, warn
from statsmodels_msm.exceptions import IdentificationWarning
from statsmodels_msm.fitting.starting import THIN_ABOVE, starting_guesses
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.batches import run_batches
from statsmodels_msm.optimisation.maxima import (
    SAME,
    LocalMaximum,
    StartJob,
    distinct,
    maximise_each,
)
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.specification.observation import ERRORS
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.starting.hidden import default_count
from statsmodels_msm.starting.labelling import (
    Ranking,
    anchored,
    exchanges,
    records_are_mirrored,
    renaming,
)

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


class MultiStart(NamedTuple):
    """The distinct maxima, best first, and the states whose labels can be exchanged."""

    maxima: list[LocalMaximum]
    tried: int
    swappable: list[int]


def multistart(
    problem: PanelProblem,
    job: StartJob,
    given: Floats | None,
    starts: Starts,
    executor: Executor | None,
) -> MultiStart | None:
    """Climb from several starts, the `given` position first. Return None if one is enough."""
    settings, mean_weight = job.settings, problem.mean_weight
    chosen = starts.count is not None or given is not None
    wanted = starts.count or (1 if chosen else default_count(problem))
    if not settings.maxiter or not problem.coordinates.size:
        return None
    if wanted == 1 and (chosen or not problem.spec.hidden):
        return None
    job = job._replace(settings=Settings(min(settings.maxiter, _SECOND_LEG), _TOL, hasty=True))
    thin = len(problem.weights) > THIN_ABOVE and not problem.effects
    pilot = job._replace(objective=_pilot(problem, job.objective)) if thin else job
    supply = map(problem.coordinates.closest_to, starting_guesses(problem, starts.rng))
    positions = [] if given is None else [given]
    positions += islice(supply, wanted - len(positions))
    found = _screen_starts(pilot, positions, executor, settings.report)
    maxima = _drop_degenerate(problem, distinct(found, pilot.objective.mean_weight))
    while not chosen and len(found) < _MOST_STARTS and _in_doubt(problem, maxima):
        # Half are fresh. The others are as near the best as they can be without its infinities.
        positions = list(islice(supply, _MORE))
        for fresh in positions[1::2]:
            fresh += np.clip(maxima[0].position - fresh, -2, 2) * starts.rng.uniform(
                0.3, 1, len(fresh)
            )
        found += _screen_starts(pilot, positions, executor, settings.report)
        maxima = _drop_degenerate(problem, distinct(found, pilot.objective.mean_weight))
    if thin:
        maxima = finished(job, maxima[:_MOST_FINISHED], mean_weight)
    position, swappable = _relabelled(problem, job, maxima[0].position)
    return MultiStart([maxima[0]._replace(position=position), *maxima[1:]], len(found), swappable)


def _in_doubt(problem: PanelProblem, maxima: list[LocalMaximum]) -> bool:
    """Say whether more starts may find better. Wrong records alone need one, if it ends well."""
    best = maxima[0]
    if default_count(problem) > 1 or sum(one.starts for one in maxima) > 1:
        return len(maxima) > 1 and (best.starts < _CONFIRMED or len(maxima) > 3)
    return not best.converged or best.k_weak > 1 or bool(_mostly_wrong(problem, best.position))


def _screen_starts(
    job: StartJob,
    positions: list[Floats],
    executor: Executor | None,
    report: Callable[[str], None] | None,
) -> list[LocalMaximum]:
    """Climb a short way from each position. Of those that are not done by then, the best go on."""
    short = job._replace(
        settings=replace(job.settings, maxiter=min(job.settings.maxiter, _FIRST_LEG))
    )
    found = run_batches(maximise_each, short, positions, executor, report)
    least = max(one.value for one in found) - _HOPELESS * job.objective.mean_weight
    going = [at for at, one in enumerate(found) if not one.converged and one.value > least]
    going = sorted(going, key=lambda at: -found[at].value)[:_MOST_PURSUED]
    later = run_batches(maximise_each, job, [found[at].position for at in going], executor, None)
    for at, one in zip(going, later, strict=True):
        found[at] = one._replace(iterations=one.iterations + found[at].iterations)
    return found


def _pilot(problem: PanelProblem, objective: Objective) -> Objective:
    pilot = problem.subsample(_PILOT_CHAINS)
    return replace(pilot, prior=objective.prior)


def finished(job: StartJob, maxima: list[LocalMaximum], mean_weight: float) -> list[LocalMaximum]:
    """Climb on from maxima that were found on other data, lambdas or steps."""
    again = maximise_each(job, [maximum.position for maximum in maxima])
    return distinct(
        [new._replace(starts=old.starts) for new, old in zip(again, maxima, strict=True)],
        mean_weight,
    )


def _levels(problem: PanelProblem, position: Floats) -> Floats:
    """Return each of the records' predictors at the mean of its covariates."""
    constants = np.flatnonzero(problem.cells.column == 0)[len(problem.spec.graph.origin) :]
    return problem.coordinates.cells(position)[constants]


def _mostly_wrong(problem: PanelProblem, position: Floats) -> list[str]:
    """Name the wrong records that are likelier than the right one."""
    spec = problem.spec
    at, levels = spec.observation.find(ERRORS), _levels(problem, position)
    own = [] if at is None else spec.observation.predictors[at].ravel().tolist()
    return [spec.design.records[predictor] for predictor in own if levels[predictor] > 0]


def _drop_degenerate(problem: PanelProblem, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
    """Leave out the climbs that reached no maximum, unless they are all that there is.

    A Gaussian state can gain without bound by shrinking onto a few equal values.
    """
    observation = problem.spec.observation

    def collapsed(maximum: LocalMaximum) -> bool:
        levels = _levels(problem, maximum.position)
        return any(
            (
                levels[observation.predictors[at][:, 1:]]
                < np.log(source.outcome_scale) + _COLLAPSED
            ).any()
            for at, source in observation.outcomes.items()
        )

    kept = [maximum for maximum in maxima if np.isfinite(maximum.value) and not collapsed(maximum)]
    return [one for one in kept if one.converged or one is kept[0]] or maxima[:1]


def _ranking(problem: PanelProblem, position: Floats) -> Ranking:
    return Ranking.of(problem.spec, problem.panel, _levels(problem, position))


def _among_hidden(problem: PanelProblem, old: Ints) -> Ints:
    """Turn an exchange of states into an order of the hidden ones."""
    states = np.flatnonzero(problem.spec.codes.lasting)
    return np.searchsorted(states, old[states])


def _relabelled(problem: PanelProblem, job: StartJob, position: Floats) -> tuple[Floats, list[int]]:
    """Of the labellings that fit equally well, choose the one whose outcomes rise."""
    spec, coordinates = problem.spec, problem.coordinates
    if not spec.observation.outcomes or spec.codes.errors:
        return position, []
    penalty = job.objective.penalty(job.lambdas)

    def height(at: Floats) -> float:
        return job.objective.at(at, False).loglike - penalty.value(at)

    ranking = _ranking(problem, position)
    value = height(position)
    each = np.arange(len(spec.graph.states))
    equals: list[tuple[Ints, Floats]] = [(each, position)]
    for old in exchanges(spec, ranking.rising):
        if (matrix := renaming(spec, old)) is not None:
            other = coordinates.closest_to(
                problem.to_cells @ (matrix @ coordinates.named(position))
            )
            if abs(height(other) - value) < SAME * problem.mean_weight:
                equals.append((old, other))
    moved = np.any([old != each for old, _ in equals], axis=0)
    best = min(equals, key=lambda one: ranking.key(_among_hidden(problem, one[0])))
    return best[1], each[moved].tolist()


def _mirrored_outcomes(
    problem: PanelProblem, found: MultiStart, rivals: list[Ranking], ranking: Ranking
) -> Ints:
    """Return the states that are out of order, though no record says which is which."""
    spec, panel = problem.spec, problem.panel
    own = ranking.ranks.tolist()
    for old in exchanges(spec, ranking.rising):
        moved = np.flatnonzero(old != np.arange(len(old)))
        order = _among_hidden(problem, old)
        if set(moved) <= set(found.swappable) or not ranking.key(order)[0] < own:
            continue
        rivalled = any((order[rival.rising] == ranking.rising).all() for rival in rivals)
        if rivalled or not (anchored(spec, np.unique(panel.code), old) or _pinned(spec, moved)):
            return moved
    return np.empty(0, dtype=int)


def _pinned(spec: Specification, states: Ints) -> bool:
    """Say whether `constraints` fix an outcome's level or spread in any of these states."""
    design = spec.design
    return any(
        spec.parameters.fixed[
            (design.transition == design.k_hazards + one) & (design.column == 0)
        ].any()
        for at, source in spec.observation.outcomes.items()
        for one in spec.observation.predictors[at][np.isin(source.states, states)].ravel()
    )


def _record_notes(problem: PanelProblem, position: Floats) -> Iterator[str]:
    """Say if most records are wrong, and warn if they would be right under other labels."""
    spec = problem.spec
    if wrong := _mostly_wrong(problem, position):
        note = (
            f"A wrong record is likelier than the right one ({listing(wrong, quote=False)}), so "
            "states may have swapped labels or merged. Check that each still means what its "
            "name says."
        )
        logits = _levels(problem, position)[: len(spec.codes.errors)]
        if records_are_mirrored(spec, logits):
            warn(note, IdentificationWarning)
        yield note


def _outcome_notes(problem: PanelProblem, found: MultiStart, position: Floats) -> Iterator[str]:
    """Say how outcomes label the states, and warn if the labels may be mirrored."""
    graph = problem.spec.graph
    best, *others = found.maxima
    ranking = _ranking(problem, position)
    close = [one for one in others if best.value - one.value < _CLOSE * problem.mean_weight]
    rivals = [_ranking(problem, one.position) for one in close]
    if found.swappable:
        yield (
            f"States {listing(graph.labels(np.array(found.swappable)), quote=False)} can swap "
            f"labels at the same likelihood. They are put in rising order of {ranking.decided_by}."
        )
    if (mirrored := _mirrored_outcomes(problem, found, rivals, ranking)).size:
        note = (
            f"States {listing(graph.labels(mirrored), quote=False)} may have swapped labels: they "
            f"are not in rising order of {ranking.decided_by}, and little but their formulas says "
            "which is which. Check outcome_means(). To choose, give each state's outcome in "
            "`start_params`; or give the states the same terms."
        )
        warn(note, IdentificationWarning)
        yield note
    elif not found.swappable and any((one.rising != ranking.rising).any() for one in rivals):
        yield (
            "A maximum that is nearly as high has the states in another order of "
            f"{ranking.decided_by}, so they may have swapped labels."
        )


def optima_notes(problem: PanelProblem, found: MultiStart | None, position: Floats) -> list[str]:
    """Say if there were several maxima, or if states may have swapped labels."""
    notes = list(_record_notes(problem, position))
    if found is None:
        return notes
    best, *others = found.maxima
    if others:
        notes.append(
            f"{found.tried} starts reached {len(found.maxima)} different maxima (see `optima`). "
            f"This is the "
            f"best, from {counted(best.starts, 'start')}; the next is "
            f"{2 * (best.value - others[0].value):.3g} higher in -2 "
            "log-likelihood." + " Try more with fit(starts=...)." * (best.starts < 2)
        )
    if problem.spec.observation.outcomes:
        notes += _outcome_notes(problem, found, position)
    return notes
