"""Penalised Fisher scoring in a trust region, with its curvature corrected as needed.

Far from the optimum the curvature is M, as in the paper. Near it, quasi-Newton
updates correct M. If progress is still slow, or a direction is going flat, the
observed information replaces it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Bordered, Symmetric, diagonalise, eliminate
from statsmodels_msm.optimisation.objective import Objective, Point
from statsmodels_msm.optimisation.penalty import Penalty

FLAT = 1e-4  # less curvature than this is a standard error above 100 in log hazard
_GOING_FLAT = 1e-2
_FLAT_SLOPE = 1e-7  # about what is left to gain along a direction that is let go
_STALLED_GAIN, _WINDOW = 1e-4, 10  # too little gain, over this many iterations
_FAR = 60.0  # in log hazard: an effect of this size is as good as infinite
_CHASE = 2e8  # operations that may be spent on following one: about a second
_FAR_GAIN = 0.01  # too little gain once it is let go, over half as many iterations
_TINY_GAIN = 1e-6  # rounding in stiff pieces can hide this, so the slopes measure it instead
_NEXT_TO_NOTHING = 0.01  # a squared distance, which near a boundary is three times the gain left
_PATIENCE = 4  # slow steps that it takes to pay for the observed information
_NEAR = 10.0  # squared distance from the optimum, in standard errors
_DEAR_OUTER = 60  # with so many parameters M is worth leaving out, where it is not used
_FIRST_RADIUS, _WIDEST_RADIUS = 2.0, 5.0


@dataclass(frozen=True)
class Settings:
    """When to stop, and where to report progress."""

    maxiter: int = 500
    tol: float = 1e-6
    report: Callable[[str], None] | None = None
    with_outer: bool = True  # whether M is wanted at the optimum
    hasty: bool = False  # whether to stop short of a boundary, once next to nothing is left to gain


@dataclass(frozen=True)
class Optimum:
    """Where a maximisation ended, and the unpenalised curvature that it had there."""

    point: Point
    penalty: Penalty
    curvature: Symmetric
    converged: bool
    iterations: int
    boundary_work: float = 0.0  # the share of its allowance spent on following an infinite effect
    stalled: bool = False  # whether it ended for want of gain, and not by the tolerance

    @property
    def diverged(self) -> bool:
        """Whether such an effect was let go while it still gained a little."""
        return self.boundary_work > 1

    @property
    def value(self) -> float:
        """The penalised log-likelihood."""
        return self.point.loglike - self.penalty.value(self.point.position)

    def k_flat(self, mean_weight: float) -> int:
        """Count the directions that look flat."""
        curvature = eliminate(self.curvature + self.penalty.matrix).schur
        return int(np.sum(np.linalg.eigvalsh(curvature) < FLAT * mean_weight))


class _Quadratic:
    """The local model of the objective, along the eigenvectors of its curvature."""

    def __init__(self, curvature: Symmetric, gradient: Floats, known: "_Curvature") -> None:
        self.values, self.vectors = diagonalise(curvature)
        slopes = gradient @ self.vectors
        self.weak = bool((np.abs(self.values) < _GOING_FLAT).any())
        self.flat = np.abs(self.values) < FLAT
        # A rate that has sunk too far is flat too, but curves upwards: it must return.
        rising = (self.values < 0) & (np.abs(slopes) > np.maximum(-0.2 * self.values, 1e-11))
        spent = (np.abs(slopes) < _FLAT_SLOPE) & ~rising
        settled = self.flat & (spent | known.letting_go)
        saddle = (self.values <= -FLAT) & (np.abs(slopes) < -0.1 * self.values)
        pushed = np.where(saddle, np.copysign(0.1 * self.values, slopes), slopes)
        self.slopes, self.pushed = slopes, np.where(settled, 0.0, pushed)
        if known.observed:  # towards a boundary, Newton's steps are about 1 and never lengthen
            fading = (self.values < _GOING_FLAT) & (np.abs(slopes) > 0.1 * self.values)
            self.values = np.where(fading & (self.values > 0), self.values / 3, self.values)
        self.sizes = np.maximum(np.abs(self.values), 1e-14)
        self.decrement = float(np.sum(self.pushed**2 / self.sizes))

    def solved(self, tol: float) -> bool:
        """Say whether the next step would be under `tol` standard errors."""
        return self.decrement <= tol**2 and not self.pushed[self.flat].any()

    def step(self, radius: float) -> tuple[Floats, float]:
        """Return the damped step within the radius, and the gain that it promises."""
        damping = 0.0
        along = self.pushed / self.sizes
        while (length := np.linalg.norm(along)) > 1.05 * radius:
            spread = np.sum(along**2 / (self.sizes + damping))
            damping += (length / radius - 1) * length**2 / spread
            along = self.pushed / (self.sizes + damping)
        return self.vectors @ along, float(along @ (self.slopes - self.values * along / 2))


class _Curvature:
    """The unpenalised curvature in use, and the rule for improving it."""

    def __init__(self, objective: Objective, point: Point, given: Symmetric | None) -> None:
        self.objective = objective
        self.matrix = point.outer if given is None else given
        self.scoring = given is None
        self.observed = False  # whether it is the information at the current point
        self.letting_go = False  # whether flat directions have ceased to repay a step
        self.slow_steps = 0
        self.sparse = isinstance(self.matrix, Bordered)  # which an update would fill in

    def observe(self, point: Point) -> None:
        """Switch to the observed information."""
        information = self.objective.information(point.position)
        if np.isfinite(information.sum()):
            self.matrix = information
        self.scoring, self.observed, self.slow_steps = False, True, 0

    def moved(self, old: Point, new: Point, near: bool, penalty: Symmetric) -> None:
        """Update after a step: M afresh while far away, and then by BFGS."""
        self.observed = False
        if self.scoring:
            self.matrix, self.scoring = new.outer, not near
        if self.scoring or self.sparse:
            return
        step = new.position - old.position
        expected = (self.matrix + penalty) @ step
        found = old.score - new.score + penalty @ step
        if min(expected @ step, found @ step) > 0.01 * abs(expected @ step) > 0:
            gained = np.outer(found, found) / (found @ step)
            self.matrix = self.matrix + gained - np.outer(expected, expected) / (expected @ step)


def maximise(
    objective: Objective,
    penalty: Penalty,
    point: Point,
    settings: Settings,
    curvature: Symmetric | None = None,
    boundary_work: float = 0.0,
) -> Optimum:
    """Climb from a point. `curvature` and `boundary_work` may come from a nearby fit."""
    mean_weight = objective.mean_weight
    known = _Curvature(objective, point, curvature)

    def value(at: Point) -> float:
        return (at.loglike - penalty.value(at.position)) / mean_weight

    def slope(at: Point) -> Floats:
        return (at.score - penalty.gradient(at.position)) / mean_weight

    def local_model() -> _Quadratic:
        return _Quadratic((known.matrix + penalty.matrix) / mean_weight, slope(point), known)

    origin, radius, last_decrement = point.position, _FIRST_RADIUS, np.inf
    cheap = len(origin) < _DEAR_OUTER and not known.sparse
    values, since, stalled = [value(point)], 0, False
    while True:
        model = local_model()
        chasing = model.flat.any() and _is_far(objective, point.position)
        cost = chasing * objective.likelihood.stiff_cost / _CHASE
        boundary_work += cost
        far = boundary_work > 1
        if far and not known.letting_go:
            known.letting_go = True
            model = local_model()
        known.slow_steps += model.decrement > 0.7 * last_decrement
        if known.sparse and not known.scoring and model.decrement > 0.03 * last_decrement:
            known.slow_steps += _PATIENCE
        # M misjudges a fading rate, and only the observed information can confirm one.
        doubtful = (model.weak and not far) and (
            model.decrement < _NEAR if known.scoring else model.solved(settings.tol)
        )
        if not known.observed and (doubtful or known.slow_steps >= _PATIENCE):
            known.observe(point)
            model, boundary_work = local_model(), boundary_work + _PATIENCE * cost
        last_decrement = model.decrement
        converged = model.solved(settings.tol)
        converged |= settings.hasty and known.observed and model.decrement < _NEXT_TO_NOTHING
        if converged or len(values) > settings.maxiter:
            break

        step, promised = model.step(radius)
        trial = objective.at(point.position + step, known.scoring or cheap)
        gain = value(trial) - values[-1] if trial.finite else -np.inf
        if max(promised, abs(gain) / 10) < _TINY_GAIN + 1e-12 * abs(values[-1]):
            gain = float((slope(point) + slope(trial)) @ step) / 2
        quality = gain / max(promised, 1e-300)
        if quality > 1e-4:
            known.moved(point, trial, model.decrement < _NEAR, penalty.matrix)
            point = trial
        # An effect on its way to infinity has far to go, so the limit grows with the trip.
        widest = max(_WIDEST_RADIUS, float(np.linalg.norm(point.position - origin)) / 2)
        radius = min(_next_radius(radius, float(np.linalg.norm(step)), quality), widest)
        values.append(value(point))
        if settings.report:
            settings.report(
                f"Iteration {len(values) - 1}: log-likelihood {values[-1] * mean_weight:.6f}"
            )
        window, least = (_WINDOW // 2, _FAR_GAIN) if far else (_WINDOW, _STALLED_GAIN)
        if len(values) > since + window and values[-1] - values[-1 - window] < least:
            if model.flat.any() and not known.letting_go:
                known.letting_go, radius, since = True, max(radius, 0.1), len(values)
            elif radius < 1e-6 or known.letting_go:  # rounding hides any gain that is left
                if local_model().step(1.0)[1] >= least and not known.observed:
                    known.observe(point)  # the updates may only have learnt that rounding
                converged, stalled = local_model().step(1.0)[1] < least, True
                break
    if settings.with_outer and len(point.outer) < len(point.score):
        point = objective.at(point.position)
    return Optimum(point, penalty, known.matrix, converged, len(values) - 1, boundary_work, stalled)


def _is_far(objective: Objective, position: Floats) -> bool:
    size, coefficients = np.abs(position).max(), objective.coordinates.cells(position)
    return bool(size > _FAR or (size > _FAR / 10 and objective.likelihood.is_stiff(coefficients)))


def _next_radius(radius: float, length: float, quality: float) -> float:
    if quality < 0.25:
        return length / (2 if quality > 0 else 4)
    return max(radius, 2 * length) if quality > 0.6 else radius
