"""The best of several starts."""

from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from statsmodels_msm._messages import counted
from statsmodels_msm.fitting.options import Plan
from statsmodels_msm.fitting.problem import Problem, StartingValues
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.batches import run_batches
from statsmodels_msm.optimisation.maxima import LocalMaximum, StartJob, distinct, maximise_each
from statsmodels_msm.optimisation.scoring import Settings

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


class MultiStart(NamedTuple):
    """The distinct maxima, best first, and the states whose labels can be exchanged."""

    maxima: list[LocalMaximum]
    tried: int
    swappable: list[int]

    def notes(self) -> list[str]:
        """Say so if there were several maxima."""
        best, *others = self.maxima
        if not others:
            return []
        note = (
            f"{self.tried} starts reached {len(self.maxima)} different maxima (see `optima`). "
            f"This is the best, from {counted(best.starts, 'start')}; the next is "
            f"{2 * (best.value - others[0].value):.3g} higher in -2 log-likelihood."
        )
        return [note if best.starts > 1 else f"{note} Try more with fit(starts=...)."]


def multistart(
    problem: Problem, starting: StartingValues, job: StartJob, given: Floats | None, plan: Plan
) -> MultiStart | None:
    """Maximise from several starts, the `given` position first. Return None if one is enough."""
    coordinates, settings = job.objective.coordinates, job.settings
    by_the_user = plan.starts is not None or given is not None
    wanted = plan.starts or (1 if by_the_user else starting.count)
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
        maxima = _drop_degenerate(starting, distinct(found, pilot.objective.mean_weight))
        if by_the_user or len(found) >= _MOST_STARTS or not _in_doubt(starting, maxima):
            break
        positions = list(islice(supply, _MORE))
    if subsample:
        maxima = resumed(job, maxima[:_MOST_FINISHED])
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
    short = job.quietly(min(job.settings.maxiter, _FIRST_LEG))
    found = run_batches(maximise_each, short, positions, executor, job.settings.report)
    least = max(one.value for one in found) - _HOPELESS * job.objective.mean_weight
    going = [at for at, one in enumerate(found) if not one.converged and one.value > least]
    going = sorted(going, key=lambda at: -found[at].value)[:_MOST_PURSUED]
    positions = [found[at].position for at in going]
    later = run_batches(maximise_each, job.quietly(job.settings.maxiter), positions, executor, None)
    for at, one in zip(going, later, strict=True):
        found[at] = one._replace(iterations=one.iterations + found[at].iterations)
    return found


def resumed(job: StartJob, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
    """Go on from maxima that were found on other data, lambdas or steps."""
    again = maximise_each(job.quietly(job.settings.maxiter), [one.position for one in maxima])
    counted_as = [new._replace(starts=old.starts) for new, old in zip(again, maxima, strict=True)]
    return distinct(counted_as, job.objective.mean_weight)


def _drop_degenerate(starting: StartingValues, maxima: list[LocalMaximum]) -> list[LocalMaximum]:
    """Leave out the starts that reached no maximum, unless they are all that there is."""
    finite = (one for one in maxima if np.isfinite(one.value))
    kept = [one for one in finite if not starting.is_degenerate(one.position)]
    return [one for one in kept if one.converged or one is kept[0]] or maxima[:1]
