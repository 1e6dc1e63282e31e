"""Choosing lambdas: on a grid as in the paper, or by a search over all of them at once."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.threads import run_batches
from statsmodels_msm.optimisation.criteria import LambdaFit, with_one
from statsmodels_msm.optimisation.on_mesh import LEG, maximise_on_mesh, refine
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise

ROUGHEST = -3.0  # log10 lambda: the lower end of the paper's range
_STRAIGHT = 7.0  # and its upper end
_SAME_LAMBDA = 0.01  # in log10 lambda: no criterion tells such fits apart
_SAME_DIP = 0.75  # likewise: a place that is so near lies within a step or two of the axis
_REACHES = np.inf, 1.0, 0.3  # of a move, and of shorter ones if the forecast proves wrong
_NOISE = 1e-5  # in the criterion, from rounding and the fits' tolerance
_GAIN = 1e-3  # a smaller improvement of the criterion is not worth a fit
_DIVERGED_GAIN = 0.2  # the same, where the fit itself stopped about that short
_RIVAL = 2.0  # another dip is tried if it is forecast to come this close
_ROUGHER = 2.5  # at most, in one move: a rough curve that starts far off can find a false peak
_FINER = 10  # places that are forecast in each half step
SEARCH_MESH = 0.02  # an error that hardly differs between close lambdas, so does not move them
_SEARCH_TOL = 1e-3  # standard errors: leaves the criterion well within `_GAIN`
_MOST_ROUNDS = 60  # a guard: searches take a few


class PathRow(NamedTuple):
    """One row of the path."""

    lambdas: Floats
    aic: float
    edf: float
    criterion: float
    converged: bool

    @classmethod
    def of(cls, trial: LambdaFit) -> "PathRow":
        """Record a fit."""
        return cls(trial.lambdas, trial.aic, trial.edf, trial.value, trial.optimum.converged)


@dataclass
class Search:
    """The search for the `free` lambdas, and the record of every fit that it makes."""

    free: Bools
    scales: Floats  # the natural unit of each lambda
    settings: Settings
    path: list[PathRow] = field(default_factory=list)
    axes: list[Floats] = field(default_factory=list)
    finished: bool = True

    def run(self, best: LambdaFit) -> LambdaFit:
        """Descend from a first fit, then try other dips until none is better."""
        self.path.append(PathRow.of(best))
        self.axes = [self._axis(best, j) for j in range(len(self.free))]
        for _ in range(_MOST_ROUNDS):
            better = self._descend(best)
            if better is None and not best.optimum.diverged:
                better = self._try_other_minima(best)
            if better is None:
                return best
            best = better
        self.finished = False
        return best

    def _axis(self, trial: LambdaFit, j: int) -> Floats:
        """List log10 lambda in half steps, up to where the smooth is straight."""
        penalised = trial.objective.coordinates.penalised(j)
        pull = penalised.pull(trial.optimum.point.outer) / self.scales[j]
        top = max(_STRAIGHT, np.ceil(np.log10(1e3 * pull + 1)))
        bottom = ROUGHEST + min(np.floor(np.log10(trial.objective.mean_weight) + 0.5), 0)
        return np.log10(self.scales[j]) + np.arange(bottom, top + 0.25, 0.5)

    def _descend(self, best: LambdaFit) -> LambdaFit | None:
        """Go to the forecast's minimum, or part of the way."""
        here = _logs(best.lambdas)
        for reach in _REACHES:
            target, promise = self._minimum(best, here, reach)
            if promise < (_DIVERGED_GAIN if best.optimum.diverged else _GAIN):
                return None
            if better := self._try(best, target):
                return self._extend(best, better, promise)
        return None

    def _extend(self, origin: LambdaFit, best: LambdaFit, promise: float) -> LambdaFit:
        """Go on along a short move that gained far more than was forecast."""
        here = _logs(best.lambdas)
        move = here - _logs(origin.lambdas)
        ends = np.array([axis[[0, -1]] for axis in self.axes])
        if origin.value - best.value < 2 * promise or np.abs(move).max() > _SAME_DIP:
            return best
        target = np.where(self.free, np.clip(here + 2 * move, *ends.T), here)
        further = self._try(best, target)
        return best if further is None else self._extend(best, further, promise)

    def _try_other_minima(self, best: LambdaFit) -> LambdaFit | None:
        """Try the other dips along each axis, most promising first."""
        here = _logs(best.lambdas)
        rivals = []
        for j in np.flatnonzero(self.free).tolist():
            axis = self.axes[j]
            values = self._along(best, here, j, axis)
            walls = np.concatenate([[np.inf], values, [np.inf]])
            dips = (values < walls[:-2] - _NOISE) & (values <= walls[2:])
            dips[-1] = values[-1] < values[-2] + _NOISE
            dips[:-1] &= np.abs(values[:-1] - values[-1]) > _GAIN
            dips[0] = True  # the forecast is at its worst for the roughest fits
            for at in np.flatnonzero(dips & (np.abs(axis - here[j]) > _SAME_DIP)):
                if values[at] < _RIVAL:
                    rivals.append((values[at], with_one(here, j, axis[at])))
        for _, target in sorted(rivals, key=lambda rival: rival[0]):
            if better := self._try(best, target):
                return better
        return None

    def _try(self, best: LambdaFit, target: Floats) -> LambdaFit | None:
        tried = (_logs(row.lambdas) for row in self.path)
        if any(np.allclose(logs, target, rtol=0, atol=_SAME_LAMBDA) for logs in tried):
            return None
        quiet = Settings(self.settings.maxiter, _SEARCH_TOL)
        first_leg = replace(quiet, maxiter=min(quiet.maxiter, LEG))
        trial = best.refit(self._lambdas(best, target), first_leg, best.information)
        to_beat = best.value - _NOISE
        # A coarse mesh flatters a fit, so only one that seems better needs it checked.
        if not trial.optimum.converged or trial.value < to_beat:
            checked = refine(trial.optimum, quiet, SEARCH_MESH)
            if not checked.converged:
                trial = replace(trial, optimum=maximise_on_mesh(checked, quiet, SEARCH_MESH))
        if trial.objective is not best.objective:  # compare the two on one mesh
            point = best.optimum.point
            to_beat += 2 * (point.loglike - trial.objective.at(point.position).loglike)
        self.path.append(PathRow.of(trial))
        if self.settings.report:
            self.settings.report(trial.describe())
        return trial if trial.optimum.converged and trial.value < to_beat else None

    def _minimum(self, trial: LambdaFit, here: Floats, reach: float) -> tuple[Floats, float]:
        """Minimise the forecast one axis at a time. Also return the gain that it promises."""
        target = here.copy()
        promise = 0.0
        for _ in range(3):
            before = promise
            for j in np.flatnonzero(self.free).tolist():
                low, high = self.axes[j][[0, -1]]
                places = np.linspace(low, high, _FINER * (len(self.axes[j]) - 1) + 1)
                within = (places >= here[j] - min(reach, _ROUGHER)) & (places <= here[j] + reach)
                places = np.append(target[j], places[within])
                values = self._along(trial, target, j, places)
                # Where the curve has levelled off, rounding must not hide the limit.
                level = places[-1] == high and values[-1] < values.min() + _NOISE
                best = -1 if level else values.argmin()
                target[j] = places[best]
                promise = promise - values[best]
            if promise - before < max(_GAIN, promise / 10):
                break
        return target, promise

    def _along(self, trial: LambdaFit, logs: Floats, j: int, places: Floats) -> Floats:
        return trial.forecast(self._lambdas(trial, logs), j, 10.0**places)

    def _lambdas(self, trial: LambdaFit, logs: Floats) -> Floats:
        return np.where(self.free, 10.0**logs, trial.lambdas)


def _logs(lambdas: Floats) -> Floats:
    return np.log10(np.maximum(lambdas, 1e-300))


def search_grid(
    first: LambdaFit, candidates: list[Floats], settings: Settings, executor: Executor | None
) -> tuple[LambdaFit, list[PathRow]]:
    """Fit every combination of candidates, and return the best with the whole path."""
    grid = [np.array(lambdas) for lambdas in product(*candidates)]
    objective = first.objective
    quiet = replace(settings, report=None)
    plain = objective.reweighted(objective.likelihood.weights)  # arrays alone travel to workers
    start = replace(first.optimum, objective=plain, curvature=first.information)
    shared = replace(first, optimum=start), quiet
    found = run_batches(_fit_batch, shared, grid, executor, settings.report)
    row, position = min(found, key=lambda pair: (not pair[0].converged, pair[0].criterion))
    best = Optimum(objective, objective.penalty(row.lambdas), objective.at(position))
    return replace(first, optimum=maximise(best, quiet)), [row for row, _ in found]


def _fit_batch(
    shared: tuple[LambdaFit, Settings], batch: Sequence[Floats]
) -> Iterator[tuple[PathRow, Floats]]:
    """Fit neighbouring combinations, each starting from the one before."""
    first, settings = shared
    trial = first
    for lambdas in batch:
        source = trial if trial.optimum.converged else first
        trial = source.refit(lambdas, settings, source.optimum.curvature)
        yield PathRow.of(trial), trial.optimum.point.position
