"""Climbing from several starts, and telling apart the maxima that they reach."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.scoring import Settings, maximise

SAME = 0.02  # in log-likelihood, for a subject of weight 1
_CHASED = 0.97  # of the allowance for following an infinite effect, which the final fit has whole
_WEAK = 100  # times the curvature of a flat direction


class Ascent(NamedTuple):
    """All that a worker needs for its climbs."""

    objective: Objective
    lambdas: Floats
    settings: Settings


class Summit(NamedTuple):
    """Where some climbs ended."""

    position: Floats
    value: float  # of the penalised log-likelihood
    converged: bool
    k_weak: int  # directions that are flat, or on their way to it
    iterations: int
    starts: int = 1


def climb_each(job: Ascent, positions: Sequence[Floats]) -> Iterator[Summit]:
    """Yield the end of the climb from each position."""
    objective, penalty = job.objective, job.objective.penalty(job.lambdas)
    for position in positions:
        point = objective.at(position)
        if not point.finite:
            yield Summit(position, -np.inf, False, 0, 0)
            continue
        found = maximise(objective, penalty, point, job.settings, chased=_CHASED)
        flat = found.k_flat(objective.unit * _WEAK)
        yield Summit(found.point.position, found.value, found.converged, flat, found.iterations)


def distinct(summits: Sequence[Summit], unit: float) -> list[Summit]:
    """Merge those of one height, and put the best first. The earliest stands for its equals."""
    found: list[Summit] = []
    for summit in summits:
        same = [at for at, old in enumerate(found) if abs(old.value - summit.value) < SAME * unit]
        if not same:
            found.append(summit)
            continue
        old = found[same[0]]
        kept = summit if summit.converged > old.converged else old
        found[same[0]] = kept._replace(starts=old.starts + summit.starts)
    return sorted(found, key=lambda summit: -summit.value)
