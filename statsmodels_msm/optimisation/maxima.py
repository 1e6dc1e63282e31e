"""Maximising from several starts, and telling apart the maxima that they reach."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise

SAME = 0.02  # in log-likelihood, for a subject of weight 1
_SPENT = 0.97  # of the allowance for following an infinite effect, which the final fit has whole
_WEAK = 100  # times the curvature of a flat direction


class StartJob(NamedTuple):
    """All that a worker needs to maximise from a start."""

    objective: Objective
    lambdas: Floats
    settings: Settings

    def quietly(self, maxiter: int) -> "StartJob":
        """Return the job with another limit, and no reports, which could not reach a worker."""
        return self._replace(settings=replace(self.settings, maxiter=maxiter, report=None))


class LocalMaximum(NamedTuple):
    """Where some starts led."""

    position: Floats
    value: float  # of the penalised log-likelihood
    converged: bool
    k_weak: int  # directions that are flat, or on their way to it
    iterations: int
    starts: int = 1


def maximise_each(job: StartJob, positions: Sequence[Floats]) -> Iterator[LocalMaximum]:
    """Yield where each position leads."""
    objective = job.objective
    penalty = job.objective.penalty(job.lambdas)
    for position in positions:
        point = objective.at(position)
        if not point.finite:
            yield LocalMaximum(position, -np.inf, False, 0, 0)
            continue
        found = maximise(Optimum(objective, penalty, point, boundary_work=_SPENT), job.settings)
        flat = found.k_flat(objective.mean_weight * _WEAK)
        yield LocalMaximum(
            found.point.position, found.value, found.converged, flat, found.iterations
        )


def distinct(maxima: Sequence[LocalMaximum], mean_weight: float) -> list[LocalMaximum]:
    """Merge those of one height, and put the best first. The earliest stands for its equals."""
    found: list[LocalMaximum] = []
    for maximum in maxima:
        same = [
            at
            for at, old in enumerate(found)
            if abs(old.value - maximum.value) < SAME * mean_weight
        ]
        if not same:
            found.append(maximum)
            continue
        old = found[same[0]]
        kept = maximum if maximum.converged > old.converged else old
        found[same[0]] = kept._replace(starts=old.starts + maximum.starts)
    return sorted(found, key=lambda maximum: -maximum.value)
