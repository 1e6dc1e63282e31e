"""Penalised Fisher scoring in a trust region, with its curvature corrected as needed.

Far from the optimum the curvature is M, as in the paper. Near it, quasi-Newton updates correct M.
If progress is still slow, or a direction is going flat, the observed information replaces it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, diagonalise, eliminate
from statsmodels_msm.optimisation.objective import Objective, Penalty, Point

_NEAR = 10.0  # a squared Newton decrement: about three standard errors from the optimum
_NEXT_TO_NOTHING = 0.01  # another, which near a boundary is three times the gain left
_SLOW_SHARE = 0.7  # a step is slow if it leaves more of the squared decrement
_SLOW_SHARE_UNCORRECTED = 0.03  # the same, where no update can speed up the next steps
_PATIENCE = 4  # slow steps that it takes to pay for the observed information
_DEAR_OUTER = 60  # with so many parameters M is worth leaving out, where it is not used
_FALL = 1e-5  # of the decrement in a good step: if that would be the last, its pass takes M too
_ROUGH_TOL = 3e-3  # standard errors
_TINY_GAIN = 1e-6  # rounding in stiff pieces can hide this, so the slopes measure it instead
_ACCEPTED = 1e-4  # the usual least share of its promised gain that a step must make
_FAR = 60.0  # in log hazard: an effect of this size is as good as infinite
_ALLOWANCE = 2e8  # operations that may be spent on following one: about a second
_STALLED = 10, 1e-4  # iterations, and too little gain over them
_STALLED_FAR_OUT = 5, 0.01  # the same, once the allowance is spent
FLAT = 1e-4  # less curvature than this is a standard error above 100 in log hazard
_GOING_FLAT = 1e-2  # and less than this, one above 10
_FLAT_SLOPE = 1e-7  # about what is left to gain along a direction that is let go
_NOISE = 1e-11  # a slope that rounding can make
_FIRST_RADIUS = 2.0  # in log hazard: about how wrong a crude rate can be
_WIDEST_RADIUS = 5.0  # a longer step could sink a rate to where it has no slope to return by
_CLOSED = 1e-6  # a radius within which rounding hides the gain of any step


@dataclass(frozen=True)
class Settings:
    """When to stop, and where to report progress."""

    maxiter: int = 500
    tol: float = 1e-6
    report: Callable[[str], None] | None = None
    with_outer: bool = True  # whether M is wanted at the optimum
    hasty: bool = False  # whether to stop short of a boundary, once next to nothing is left to gain

    @property
    def rough(self) -> "Settings":
        """The same, but only near enough to the optimum to judge a mesh or lambdas."""
        return replace(self, tol=max(self.tol, _ROUGH_TOL))


@dataclass(frozen=True)
class Optimum:
    """Where a maximisation ended, or the guess that one is to begin from."""

    objective: Objective
    penalty: Penalty
    point: Point
    curvature: Symmetric | None = None  # unpenalised. If there is none yet, scoring begins with M
    converged: bool = False
    iterations: int = 0
    boundary_work: float = 0.0  # the share of its allowance spent on following an infinite effect
    mesh_error: float = 0.0  # of the objective here, once that has been measured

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


def maximise(start: Optimum, settings: Settings) -> Optimum:
    """Maximise from a point, whose curvature and boundary work may come from a nearby fit."""
    fit = _Scoring(start, settings)
    while True:
        fit.update_curvature()
        if fit.has_converged() or fit.iterations >= settings.maxiter:
            return fit.optimum(fit.has_converged())
        fit.trust_region_step()
        if fit.has_stalled():
            return fit.optimum(fit.has_nothing_to_gain())


@dataclass
class _BoundaryPolicy:
    """How far to follow an effect that runs to infinity, where every pass is stiff and dear."""

    work: float  # as a share of the allowance
    letting_go: bool = False  # whether flat directions have ceased to repay a step
    spent: bool = False
    cost: float = 0.0  # of a pass at the current point

    def charge(self, objective: Objective, position: Floats, any_flat: bool) -> None:
        """Count one more pass, if it follows such an effect."""
        size = np.abs(position).max(initial=0)
        following = any_flat and size > _FAR / 10
        if following and size <= _FAR:
            following = objective.likelihood.is_stiff(objective.coordinates.cells(position))
        self.cost = objective.likelihood.stiff_cost / _ALLOWANCE if following else 0.0
        self.work += self.cost
        self.spent = self.work > 1

    @property
    def stall(self) -> tuple[int, float]:
        """Some iterations, and a gain over them that is too little to go on for."""
        return _STALLED_FAR_OUT if self.spent else _STALLED


class _Scoring:
    """The state of one maximisation. Its values are for a subject of weight 1."""

    def __init__(self, start: Optimum, settings: Settings) -> None:
        self.objective = start.objective
        self.penalty = start.penalty
        self.point = start.point
        self.settings = settings
        self.by_scoring = start.curvature is None  # the curvature is then M, afresh at each point
        self.curvature: Symmetric = self.point.outer if self.by_scoring else start.curvature
        self.observed = False  # whether it is the information at the current point
        self.can_update = isinstance(self.curvature, np.ndarray)  # without filling it in
        self.slow_steps = 0
        self.last_decrement = np.inf
        self.boundary = _BoundaryPolicy(start.boundary_work)
        self.origin = start.point.position
        self.radius = _FIRST_RADIUS  # of the trust region
        self.values = [self._value(self.point)]
        self.watched_since = 0  # the iteration from which a stall is counted

    @property
    def iterations(self) -> int:
        return len(self.values) - 1

    def _value(self, at: Point) -> float:
        return (at.loglike - self.penalty.value(at.position)) / self.objective.mean_weight

    def _slope(self, at: Point) -> Floats:
        return (at.score - self.penalty.gradient(at.position)) / self.objective.mean_weight

    def _remodel(self) -> None:
        curvature = (self.curvature + self.penalty.matrix) / self.objective.mean_weight
        slope = self._slope(self.point)
        self.model = Quadratic(curvature, slope, self.boundary.letting_go, self.observed)

    def _use_observed_information(self) -> None:
        information = self.objective.information(self.point.position)
        if np.isfinite(information.sum()):
            self.curvature = information
        self.by_scoring = False
        self.observed = True
        self.slow_steps = 0
        self._remodel()

    def update_curvature(self) -> None:
        """Model the objective here, by the observed information if progress or doubt asks it."""
        boundary = self.boundary
        self._remodel()
        boundary.charge(self.objective, self.point.position, bool(self.model.flat.any()))
        if boundary.spent and not boundary.letting_go:
            boundary.letting_go = True
            self._remodel()
        decrement = self.model.decrement
        if decrement > _SLOW_SHARE * self.last_decrement:
            self.slow_steps += 1
        uncorrected = not (self.can_update or self.by_scoring)
        if uncorrected and decrement > _SLOW_SHARE_UNCORRECTED * self.last_decrement:
            self.slow_steps += _PATIENCE
        # M misjudges a fading rate, and only the observed information can confirm one.
        near = decrement < _NEAR if self.by_scoring else self.model.solved(self.settings.tol)
        doubtful = near and self.model.weak and not boundary.spent
        if not self.observed and (doubtful or self.slow_steps >= _PATIENCE):
            self._use_observed_information()
            boundary.work += _PATIENCE * boundary.cost
        self.last_decrement = self.model.decrement

    def has_converged(self) -> bool:
        hasty = self.settings.hasty and self.observed and self.model.decrement < _NEXT_TO_NOTHING
        return hasty or self.model.solved(self.settings.tol)

    def trust_region_step(self) -> None:
        step, promised = self.model.step(self.radius)
        cheap = self.can_update and len(step) < _DEAR_OUTER
        last = self.settings.with_outer and self.model.decrement * _FALL < self.settings.tol**2
        with_outer = self.by_scoring or cheap or last
        trial = self.objective.at(self.point.position + step, with_outer)
        gain = self._value(trial) - self.values[-1] if trial.finite else -np.inf
        if max(promised, abs(gain) / 10) < _TINY_GAIN + 1e-12 * abs(self.values[-1]):
            gain = float((self._slope(self.point) + self._slope(trial)) @ step) / 2
        quality = gain / max(promised, 1e-300)
        if quality > _ACCEPTED:
            self._accept_step(trial)
        self._resize_region(float(np.linalg.norm(step)), quality)
        self.values.append(self._value(self.point))
        if self.settings.report:
            value = self.values[-1] * self.objective.mean_weight
            self.settings.report(f"Iteration {self.iterations}: log-likelihood {value:.6f}")

    def _resize_region(self, length: float, quality: float) -> None:
        """Go by the share of its promised gain that a step made (Nocedal and Wright, 4.1)."""
        if quality < 0.25:
            self.radius = length / (2 if quality > 0 else 4)
        elif quality > 0.6:
            self.radius = max(self.radius, 2 * length)
        # An effect on its way to infinity has far to go, so the limit grows with the trip.
        trip = float(np.linalg.norm(self.point.position - self.origin))
        self.radius = min(self.radius, max(_WIDEST_RADIUS, trip / 2))

    def _accept_step(self, new: Point) -> None:
        """Move, and update the curvature: M afresh while far away, and then by BFGS."""
        old, self.point = self.point, new
        self.observed = False
        if self.by_scoring:
            self.curvature = new.outer
            self.by_scoring = not self.model.decrement < _NEAR
        if self.can_update and not self.by_scoring:
            step = new.position - old.position
            expected = (self.curvature + self.penalty.matrix) @ step
            found = old.score - new.score + self.penalty.matrix @ step
            # An update that cut the curvature a hundredfold would send the next step astray.
            if min(expected @ step, found @ step) > 0.01 * abs(expected @ step) > 0:
                self.curvature = self.curvature + np.outer(found, found) / (found @ step)
                self.curvature -= np.outer(expected, expected) / (expected @ step)

    def has_stalled(self) -> bool:
        """Say whether the gains have ceased. The first time, only let flat directions go."""
        window, least = self.boundary.stall
        if self.iterations < self.watched_since + window:
            return False
        if self.values[-1] - self.values[-1 - window] >= least:
            return False
        if self.model.flat.any() and not self.boundary.letting_go:
            self.boundary.letting_go = True
            self.radius = max(self.radius, 0.1)  # which they had made shrink
            self.watched_since = len(self.values)
            return False
        return self.boundary.letting_go or self.radius < _CLOSED

    def has_nothing_to_gain(self) -> bool:
        """Say whether a stalled fit is at its maximum, as far as rounding lets that be seen."""
        self._remodel()
        return self.model.step(1.0)[1] < self.boundary.stall[1]

    def optimum(self, converged: bool) -> Optimum:
        point = self.point
        if self.settings.with_outer and len(point.outer) < len(point.score):
            point = self.objective.at(point.position)
        progress = converged, self.iterations, self.boundary.work
        return Optimum(self.objective, self.penalty, point, self.curvature, *progress)


class Quadratic:
    """The local model, along the eigenvectors of its curvature."""

    def __init__(
        self, curvature: Symmetric, gradient: Floats, letting_go: bool, observed: bool
    ) -> None:
        values, self.vectors = diagonalise(curvature)
        slopes = gradient @ self.vectors
        self.weak = bool((np.abs(values) < _GOING_FLAT).any())
        self.flat = np.abs(values) < FLAT
        # A rate that has sunk too far is flat too, but curves upwards: it must return.
        rising = (values < 0) & (np.abs(slopes) > np.maximum(-0.2 * values, _NOISE))
        spent = (np.abs(slopes) < _FLAT_SLOPE) & ~rising
        settled = self.flat & (spent | letting_go)
        # At a saddle the slope alone would not leave it, so the step is a tenth at least.
        saddle = (values <= -FLAT) & (np.abs(slopes) < -0.1 * values)
        pushed = np.where(saddle, np.copysign(0.1 * values, slopes), slopes)
        if observed:  # towards a boundary, Newton's steps are about 1 and never lengthen
            fading = (values > 0) & (values < _GOING_FLAT) & (np.abs(slopes) > 0.1 * values)
            values = np.where(fading, values / 3, values)
        self.values = values
        self.slopes = slopes
        self.pushed = np.where(settled, 0.0, pushed)
        self.sizes = np.maximum(np.abs(values), 1e-14)
        self.decrement = float(np.sum(self.pushed**2 / self.sizes))  # Newton's, squared

    def solved(self, tol: float) -> bool:
        """Say whether the next step would be under `tol` standard errors."""
        return self.decrement <= tol**2 and not self.pushed[self.flat].any()

    def step(self, radius: float) -> tuple[Floats, float]:
        """Return the damped step within the radius, to 5%, and the gain that it promises."""
        damping = 0.0
        along = self.pushed / self.sizes
        while (length := np.linalg.norm(along)) > 1.05 * radius:
            spread = np.sum(along**2 / (self.sizes + damping))
            damping += (length / radius - 1) * length**2 / spread
            along = self.pushed / (self.sizes + damping)
        return self.vectors @ along, float(along @ (self.slopes - self.values * along / 2))
