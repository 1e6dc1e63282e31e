"""Where a fit starts: at one point, or at the best of the maxima that several lead to."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_msm._messages import counted, warn
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.options import Plan
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.fitting.problem import Problem
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.threads import run_batches
from statsmodels_msm.optimisation.objective import Objective, Point
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise
from statsmodels_msm.specification.restrictions import read_params

SAME = 0.02  # in log-likelihood, for a subject of weight 1
_FIRST_LAMBDA = 10.0  # smooth enough that the first fit converges, and not yet straight
_SPENT = 0.97  # of the allowance for following an infinite effect, which the final fit has whole
_WEAK = 100  # times the curvature of a flat direction
_IMPOSSIBLE = -1e3  # the mean log-likelihood of an observation, from which no slope leads anywhere
_PILOT = Settings(15, tol=0.5, with_outer=False)  # more would only fit the subsample's own noise
_PILOT_SHARE = 0.1  # of the terms, so that all its steps cost less than two on the whole
_LARGEST_PILOT = 50_000  # terms: enough for the long first steps of any fit
_FIRST_LEG = 30  # iterations, in which most starts have converged or shown that they will lose
_SECOND_LEG = 150  # a start that needs more is on a ridge, which the final fit can follow
_TOL = 0.02  # standard errors: enough to tell maxima apart
_MOST_PURSUED = 5  # of the starts that are not done after the first leg
_HOPELESS = 25.0  # in log-likelihood: a start that is so far behind by then is given up
_MORE = 8  # starts at a time, while the best is in doubt
_MOST_STARTS = 32  # bounds the cost of a likelihood with very many maxima
_CONFIRMED = 3  # starts that must agree on the best maximum
_FEW_MAXIMA = 3  # more are a sign of others yet
_PILOT_TERMS = 4_000  # of a large likelihood: enough to rank its maxima
_MOST_FINISHED = 3  # of those, on all the data


class StartJob(NamedTuple):
    """All that a worker needs to maximise from a start."""

    objective: Objective
    lambdas: Floats
    settings: Settings

    def quietly(self, most: float = np.inf) -> "StartJob":
        """Limit the iterations further, and drop the reports, which could not reach a worker."""
        maxiter = int(min(self.settings.maxiter, most))
        return self._replace(settings=replace(self.settings, maxiter=maxiter, report=None))


class LocalMaximum(NamedTuple):
    """Where some starts led."""

    position: Floats
    value: float  # of the penalised log-likelihood
    converged: bool
    k_weak: int  # directions that are flat, or on their way to it
    iterations: int
    starts: int = 1


class MultiStart(NamedTuple):
    """The distinct maxima, best first, and the states whose labels can be exchanged."""

    maxima: list[LocalMaximum]
    tried: int
    swappable: list[int]

    def notes(self) -> Iterator[str]:
        """Say so if there were several maxima."""
        best, *others = self.maxima
        if others:
            remedy = " Try more with fit(starts=...)." if best.starts == 1 else ""
            yield (
                f"{self.tried} starts reached {len(self.maxima)} different maxima (see `optima`). "
                f"This is the best, from {counted(best.starts, 'start')}; the next is "
                f"{2 * (best.value - others[0].value):.3g} higher in -2 log-likelihood.{remedy}"
            )

    def beside(self, end: Optimum, settings: Settings, mean_weight: float) -> "MultiStart":
        """Put the fit's `end` for the best maximum, and the others on its lambdas and mesh."""
        best, *others = self.maxima
        best = best._replace(position=end.point.position, value=end.value)
        if others and (end.penalty.lambdas.size or end.objective.likelihood.can_refine):
            others = _resumed(StartJob(end.objective, end.penalty.lambdas, settings), others)
        others = [one for one in others if one.value < best.value + SAME * mean_weight]
        return self._replace(maxima=_distinct([best, *others], mean_weight))


def _maximise_each(job: StartJob, positions: Sequence[Floats]) -> Iterator[LocalMaximum]:
    objective = job.objective
    penalty = objective.penalty(job.lambdas)
    for position in positions:
        point = objective.at(position)
        if not point.finite:
            yield LocalMaximum(position, -np.inf, False, 0, 0)
            continue
        found = maximise(Optimum(objective, penalty, point, boundary_work=_SPENT), job.settings)
        flat = found.k_flat(objective.mean_weight * _WEAK)
        end = found.point.position
        yield LocalMaximum(end, found.value, found.converged, flat, found.iterations)


def _distinct(maxima: Sequence[LocalMaximum], mean_weight: float) -> list[LocalMaximum]:
    """Merge those of one height, and put the best first. The earliest stands for its equals."""
    found: list[LocalMaximum] = []
    for maximum in maxima:
        for at, old in enumerate(found):
            if abs(old.value - maximum.value) < SAME * mean_weight:
                kept = maximum if maximum.converged > old.converged else old
                found[at] = kept._replace(starts=old.starts + maximum.starts)
                break
        else:
            found.append(maximum)
    return sorted(found, key=lambda maximum: -maximum.value)


class StartingValues(ABC):
    """Where to start, and what to make of the maxima that the starts lead to."""

    count = 1  # of starts that the states call for
    multimodal = False  # whether even one start is tried roughly first, and judged
    observations: float  # their total weight, by which a log-likelihood is judged hopeless

    @property
    def k_starts(self) -> int:
        """How many starts to try, unless the user says."""
        return self.count

    @abstractmethod
    def guesses(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield coefficients without end, the likeliest to succeed first."""

    def is_degenerate(self, position: Floats) -> bool:
        """Say whether the likelihood is high here only because it has no bound."""
        return False

    def is_implausible(self, position: Floats) -> bool:
        """Say whether a maximum here is a reason to try more starts."""
        return False

    def are_labelled_alike(self, one: Floats, other: Floats) -> bool:
        """Say whether the states mean the same at two positions."""
        return True

    def relabelled(self, job: StartJob, position: Floats) -> tuple[Floats, list[int]]:
        """Choose among labellings that fit equally well. Also list the states that can swap."""
        return position, []


def best_start(
    problem: Problem, starting: StartingValues, plan: Plan
) -> tuple[Optimum, MultiStart | None]:
    """Return the point to maximise from, and the maxima that it was chosen among, if any."""
    lambdas = _FIRST_LAMBDA * problem.parametrisation.spec.lambda_scales
    for j, values in enumerate(plan.smoothing.candidates):
        if values is not None:
            lambdas[j] = np.sort(values)[len(values) // 2]
    objective = problem.parametrisation.objective(problem.coarsest, plan.prior)
    job = StartJob(objective, lambdas, plan.settings)
    point = _first_point(problem, starting, job, plan.start)
    given = None if plan.start is None else point.position
    if found := multistart(problem, starting, job, given, plan):
        point = objective.at(found.maxima[0].position)
    return Optimum(objective, objective.penalty(lambdas), point), found


def _first_point(problem: Problem, starting: StartingValues, job: StartJob, given: Any) -> Point:
    """Return a guess, the user's values, or a fit to part of the data."""
    parametrisation = problem.parametrisation
    guess = next(starting.guesses(np.random.default_rng(0)))
    position = parametrisation.coordinates.closest_to(guess)
    if given is not None:
        params = _completed(parametrisation, given, guess)
        point = job.objective.at(parametrisation.position(params))
        plausible = point.loglike > _IMPOSSIBLE * starting.observations
        if point.finite and (plausible or not job.settings.maxiter):
            return point
        warn("`start_params` make the data all but impossible, and are not used.", ValueWarning)
    elif position.size and not starting.multimodal:
        position = _from_pilot(problem, position, job.lambdas)
    point = job.objective.at(position)
    if not point.finite:
        raise SpecificationError(
            "The likelihood is zero at the starting values. Check the `constraints`, and any "
            "formula without an intercept."
        )
    return point


def _completed(parametrisation: Parametrisation, given: Any, guess: Floats) -> Floats:
    spec, coordinates = parametrisation.spec, parametrisation.coordinates
    design = spec.design
    stated = read_params(given, design.names, "`start_params`", partial=True)
    for param in np.flatnonzero(~np.isnan(stated)).tolist():
        tied = spec.parameters.tied_to(param)
        stated[tied] = np.where(np.isnan(stated[tied]), stated[param], stated[tied])
    params = np.where(np.isnan(stated), coordinates.named(coordinates.closest_to(guess)), stated)
    # An intercept left out absorbs the stated effects, so that rates stay plausible.
    constants = np.flatnonzero(parametrisation.cells.column == 0)
    shortfall = (guess - parametrisation.to_cells @ params)[constants]
    shortfall[design.emission_rows] *= spec.observation.units
    own, moved = design.links
    left_out = (np.isnan(stated) & (design.column == 0))[own]
    params[own[left_out]] += shortfall[moved[left_out]]
    return params


def _from_pilot(problem: Problem, position: Floats, lambdas: Floats) -> Floats:
    """Take the first, long steps on a subsample."""
    count = int(len(problem.coarsest.weights) * _PILOT_SHARE)
    pilot = problem.subsample(min(count, _LARGEST_PILOT))
    if pilot is None or not (point := pilot.at(position)).finite:
        return position
    # A rare move may be absent from the subsample, so it is tethered to its crude rate.
    tether = pilot.penalty(lambdas).tethered(position, pilot.mean_weight)
    return maximise(Optimum(pilot, tether, point), _PILOT).point.position


def multistart(
    problem: Problem, starting: StartingValues, job: StartJob, given: Floats | None, plan: Plan
) -> MultiStart | None:
    """Maximise from several starts, the `given` position first. Return None if one is enough."""
    coordinates, settings = job.objective.coordinates, job.settings
    by_the_user = plan.starts is not None or given is not None
    wanted = plan.starts or (1 if by_the_user else starting.k_starts)
    if not settings.maxiter or not coordinates.size:
        return None
    if wanted == 1 and (by_the_user or not starting.multimodal):
        return None
    rough = Settings(min(settings.maxiter, _SECOND_LEG), _TOL, settings.report, hasty=True)
    pilot = job = job._replace(settings=rough)
    if subsample := problem.subsample(_PILOT_TERMS):
        pilot = job._replace(objective=replace(subsample, prior=job.objective.prior))
    supply = map(coordinates.closest_to, starting.guesses(np.random.default_rng(plan.rng)))
    positions = [] if given is None else [given]
    positions += islice(supply, wanted - len(positions))
    found: list[LocalMaximum] = []
    while True:
        found += _screen_starts(pilot, positions, plan.executor)
        maxima = _drop_degenerate(starting, _distinct(found, pilot.objective.mean_weight))
        if by_the_user or len(found) >= _MOST_STARTS or not _in_doubt(starting, maxima):
            break
        positions = list(islice(supply, _MORE))
    if subsample:
        maxima = _resumed(job, maxima[:_MOST_FINISHED])
    position, swappable = starting.relabelled(job, maxima[0].position)
    return MultiStart([maxima[0]._replace(position=position), *maxima[1:]], len(found), swappable)


def _in_doubt(starting: StartingValues, maxima: list[LocalMaximum]) -> bool:
    """Say whether more starts may find better. One is enough if it was planned, and ends well."""
    best = maxima[0]
    if starting.count > 1 or sum(one.starts for one in maxima) > 1:
        return len(maxima) > 1 and (best.starts < _CONFIRMED or len(maxima) > _FEW_MAXIMA)
    return not best.converged or best.k_weak > 1 or starting.is_implausible(best.position)


def _screen_starts(
    job: StartJob, positions: list[Floats], executor: Executor | None
) -> list[LocalMaximum]:
    """Go a short way from each position. Of those that are not done by then, the best go on."""
    short = job.quietly(_FIRST_LEG)
    found = run_batches(_maximise_each, short, positions, executor, job.settings.report)
    least = max(one.value for one in found) - _HOPELESS * job.objective.mean_weight
    going = [at for at, one in enumerate(found) if not one.converged and one.value > least]
    going = sorted(going, key=lambda at: -found[at].value)[:_MOST_PURSUED]
    positions = [found[at].position for at in going]
    later = run_batches(_maximise_each, job.quietly(), positions, executor, None)
    for at, one in zip(going, later, strict=True):
        found[at] = one._replace(iterations=one.iterations + found[at].iterations)
    return found


def _resumed(job: StartJob, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
    """Go on from maxima that were found on other data, lambdas or steps."""
    again = _maximise_each(job.quietly(), [one.position for one in maxima])
    counted_as = [new._replace(starts=old.starts) for new, old in zip(again, maxima, strict=True)]
    return _distinct(counted_as, job.objective.mean_weight)


def _drop_degenerate(starting: StartingValues, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
    """Leave out the starts that reached no maximum, unless they are all that there is."""
    finite = (one for one in maxima if np.isfinite(one.value))
    kept = [one for one in finite if not starting.is_degenerate(one.position)]
    return [one for one in kept if one.converged or one is kept[0]] or maxima[:1]
