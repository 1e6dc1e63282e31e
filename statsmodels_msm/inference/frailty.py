"""Intervals and tests for a frailty's standard deviations, which may be zero.

The likelihood is the same at loadings b and -b, so it is far from quadratic near zero. An interval
there is from the profile likelihood, and Wald's test of no frailty rejects too often.
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import interpolate

from statsmodels_msm.fitting.output import FitOutput, Prior
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.bordered import dense
from statsmodels_msm.optimisation.on_mesh import maximise_on_mesh
from statsmodels_msm.optimisation.scoring import Optimum, Settings
from statsmodels_msm.specification.specification import Specification

# For each loading, rows of a standard deviation and the rise of -2 llf there. Some have none.
Profiles: TypeAlias = list[Floats]

_WELL_KNOWN = 0.1  # the standard error of log sd, below which Wald's interval for that will do
_FAR_OUT = 11.0  # a rise that no usual interval reaches
_LARGEST = 6.0  # of a standard deviation: one that is not ruled out by then has no upper limit
_FIRST_STEP = (0.05, 0.15)  # the range of it: near zero a standard error is no guide
_STRIDE = 1.1  # in the root of the rise, from each point to the next
_HELD = 1e-4  # the standard deviation of the prior that holds a loading
_REFIT = Settings(100, 0.05)
_ROUGH_MESH = 0.01  # in log-likelihood: that moves a limit by under 0.01 standard errors


def denies_frailty(spec: Specification, rows: Floats, values: Floats) -> bool:
    """Say whether a linear hypothesis makes every loading zero."""
    basis = spec.parameters.basis
    offset = spec.parameters.offset
    loadings = spec.design.loadings
    if not basis[loadings].any():
        return False
    restricted = rows @ basis
    sums = basis[loadings] @ np.linalg.pinv(restricted)
    implied = offset[loadings] + sums @ (values - rows @ offset)
    return np.allclose(sums @ restricted, basis[loadings]) and np.allclose(implied, 0)


def lone_loadings(spec: Specification) -> Bools:
    """Mark the parameters that are zero only if there is no frailty, and so have no Wald test."""
    places = np.arange(len(spec.design.names))
    lone = np.zeros(len(places), dtype=bool)
    for at in spec.design.loadings:
        lone[at] = denies_frailty(spec, 1.0 * (places == at)[None], np.zeros(1))
    return lone


def _has_frailty(spec: Specification) -> bool:
    at = spec.design.loadings
    return bool(spec.parameters.basis[at].any() or spec.parameters.offset[at].any())


def added_loadings(full: Specification, restricted: Specification) -> int:
    """Count the larger model's free loadings, if the smaller has no frailty."""
    if not _has_frailty(full) or _has_frailty(restricted):
        return 0
    return full.parameters.rank(full.design.loadings.tolist())


def has_loadings_of(full: Specification, restricted: Specification) -> bool:
    """Say whether a model's loadings can take every value that another's can."""
    if not _has_frailty(restricted):
        return True
    mine, theirs = (_loadings(one) for one in (full, restricted))
    mine, theirs = (own.fillna(0).to_numpy() for own in mine.align(theirs, axis=0))
    for sign in (1, -1):  # of z
        wanted = np.column_stack([sign * theirs[:, 0] - mine[:, 0], theirs[:, 1:]])
        if np.allclose(mine[:, 1:] @ np.linalg.pinv(mine[:, 1:]) @ wanted, wanted):
            return True
    return False


def _loadings(spec: Specification) -> pd.DataFrame:
    """Return each loading's offset and basis, by its predictor and the frailty's group."""
    design = spec.design
    at = design.loadings
    group = design.frailty and design.frailty.group
    names = [f"{design.predictor_names[own]} by {group}" for own in design.predictor[at]]
    rows = np.column_stack([spec.parameters.offset[at], spec.parameters.basis[at]])
    return pd.DataFrame(rows, pd.Index(names, dtype=object))


def frailty_sds(
    spec: Specification, fit: FitOutput, profiles: Profiles | None, reach: float
) -> Floats:
    """Return the size of each loading, and its limits at so many standard errors."""
    rows = []
    for place, at in enumerate(spec.design.loadings):
        sd = abs(fit.params[at])
        limits = np.full(2, np.nan)
        if profiles and len(profiles[place]):
            limits = _profile_limits(sd, profiles[place], reach)
        elif _is_well_known(fit, at):
            limits = sd * np.exp(np.array([-reach, reach]) * fit.errors[at] / sd)
        rows.append([sd, *limits])
    return np.reshape(rows, (-1, 3))


def _is_well_known(fit: FitOutput, at: int) -> bool:
    sd = abs(fit.params[at])
    # A sandwich's error vanishes with the loading, as every score does.
    return bool(sd > _FIRST_STEP[0] and 0 < fit.errors[at] < _WELL_KNOWN * sd)


def _profile_limits(sd: float, profile: Floats, reach: float) -> Floats:
    values, rises = profile.T
    roots = np.sign(values - sd) * np.sqrt(rises.clip(0))
    fine = np.linspace(values[0], values[-1], 1000)
    roots = np.maximum.accumulate(interpolate.CubicSpline(values, roots)(fine))
    return np.asarray(np.interp([-reach, reach], roots, fine, left=0, right=np.inf))


def loading_profiles(problem: PanelProblem, fit: FitOutput) -> Profiles:
    """Profile each free loading that is ill determined, once for all that are tied."""
    parameters = problem.spec.parameters
    firsts = [parameters.tied_to(at)[0] for at in problem.spec.design.loadings]
    found = dict.fromkeys(firsts, np.empty((0, 2)))
    for at in found:
        if fit.converged and not parameters.fixed[at] and not _is_well_known(fit, at):
            found[at] = _Profile(problem, fit, at).table()
    return [found[at] for at in firsts]


class _Profile:
    """Refits in which one loading is held, as are the lambdas."""

    def __init__(self, problem: PanelProblem, fit: FitOutput, at: int) -> None:
        self.problem = problem
        self.fit = fit
        self.at = at
        self.sd = abs(fit.params[at])
        self.step = float(np.clip(np.nan_to_num(fit.errors[at], nan=1), *_FIRST_STEP))
        self.effect = self._design_effect() if fit.is_sandwich else 1.0

    def table(self) -> Floats:
        """Go each way from the estimate, until values are ruled out."""
        return np.array(sorted([(self.sd, 0.0), *self._walk(-self.step), *self._walk(self.step)]))

    def _walk(self, step: float) -> Iterator[tuple[float, float]]:
        params = self.fit.params
        sd = self.sd
        rise = 0.0
        while rise < _FAR_OUT and (sd > 0 if step < 0 else sd < _LARGEST):
            sd = max(sd + step, 0.0)
            optimum = self._refit(params, sd)
            params = optimum.objective.coordinates.named(optimum.point.position)
            before = rise
            rise = max(2 * (self.fit.llf_penalized - optimum.value) / self.effect, 0.0)
            step *= _STRIDE / np.clip(np.sqrt(rise) - np.sqrt(before), _STRIDE / 2, 2 * _STRIDE)
            yield sd, rise

    def _refit(self, params: Floats, sd: float) -> Optimum:
        parametrisation = self.problem.parametrisation
        value = np.copysign(sd, self.fit.params[self.at])
        basis = self.problem.spec.parameters.basis
        along = basis @ basis[self.at]  # which keeps to the constraints
        params = params + along * (value - params[self.at]) / along[self.at]
        prior = Prior._make(map(np.append, self.fit.prior, (self.at, value, _HELD)))
        objective = parametrisation.objective(self.problem.coarsest, prior)
        penalty = objective.penalty(self.fit.smoothing.lambdas)
        start = Optimum(objective, penalty, objective.at(parametrisation.position(params)))
        return maximise_on_mesh(start, _REFIT, _ROUGH_MESH)

    def _design_effect(self) -> float:
        """Return how far the sampling inflates the loading's variance, clear of zero."""
        optimum = self._refit(self.fit.params, self.sd + self.step)
        objective = optimum.objective
        cells = objective.coordinates.cells
        scores = self.problem.subject_scores(objective.likelihood, cells(optimum.point.position))
        outer = dense(optimum.point.outer)
        row = objective.coordinates.jacobian[self.at]
        moved = np.linalg.lstsq(outer + dense(optimum.penalty.matrix), row, rcond=1e-15)[0]
        moved /= np.abs(moved).max()  # the prior sets its length, but not its direction
        on_cells = cells.matrix @ moved
        meat = on_cells @ self.problem.sampling.meat(scores) @ on_cells
        return float(meat / (moved @ outer @ moved))
