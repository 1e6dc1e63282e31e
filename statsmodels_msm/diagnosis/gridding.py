"""How far the continuous grid would move a fit on another, for much less than a refit.

The two grids' scores are compared on the same chains, so that the data's own noise cancels. A
sample of the chains is enough, unless its verdict is in doubt.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.samples import PARTS, all_chains
from statsmodels_msm.likelihood.summing import summed_scores
from statsmodels_msm.numerics.arrays import Floats, as_array
from statsmodels_msm.numerics.bordered import diagonalise, eliminate
from statsmodels_msm.numerics.likelihood import Correction, Evaluation
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.objective import Objective, Point
from statsmodels_msm.optimisation.scoring import FLAT, Optimum, Settings, maximise
from statsmodels_msm.optimisation.smoothing import Search
from statsmodels_msm.optimisation.stand_in import StandIn
from statsmodels_msm.specification.design import Design

_MATTERS = 0.4  # standard errors, at which a 95% interval covers 93%
_ROWS = 200  # intervals on which the hazards are compared
_SURE = 2.5  # times a sample's noise, between a verdict and the threshold
_LIKE_CURVATURE = 0.25  # the relative change in curvature up to which one step is trusted
_ROUGHLY = Settings(maxiter=20, tol=0.05)


def grid_note(problem: PanelProblem, fit: FitOutput, found: LambdaFit) -> str:
    """Say so if the continuous grid would move a hazard or an effect by much, beside its error."""
    spec = problem.spec
    if not spec.grid_matters or spec.continuous or not fit.converged:
        return ""
    try:
        with np.errstate(all="ignore"):
            shift = _Shift(problem, fit, found)
            change = shift.gauge.describe(shift.step())
    except (DataError, SpecificationError):  # the model has no continuous form to compare with
        return ""
    except OverflowError:
        change = "the estimates far, as the fitted hazards overflow between the grid's points"
    if not change:
        return ""
    return (
        f"The {'observed' if isinstance(spec.grid, str) else 'imposed'} grid is coarse for this "
        f'fit: the continuous one would move {change}. Refit with grid="continuous" before '
        "reporting hazards or predictions."
    )


def _some_intervals(panel: Panel, design: Design) -> tuple[Floats, Floats]:
    """Return the design in the middles of a few intervals, and their weights."""
    rows = panel.starts[:: len(panel.starts) // _ROWS + 1]
    matrix = design_at(panel, design, rows, (panel.time[rows] + panel.time[rows + 1]) / 2)
    return matrix, panel.weights[panel.subject[rows]]


class _Gauge:
    """Measures a step of the coordinates in the fit's standard errors."""

    def __init__(self, problem: PanelProblem, fit: FitOutput) -> None:
        self.design = design = problem.spec.design
        self.jacobian = problem.parametrisation.coordinates.jacobian
        self.matrix, weights = problem.panels.roughly(_some_intervals, design)
        roots = design.table(fit.root.T).transpose(1, 2, 0)
        variance = np.sum(roots @ roots.swapaxes(1, 2) @ self.matrix * self.matrix, axis=1)
        open_ = design.table(fit.undetermined.astype(float)) @ np.abs(self.matrix) > 0
        self.precision = np.where((variance > 0) & ~open_, weights / weights.sum() / variance, 0)
        plain = [term for term in design.terms if term.factors and not design.basis(term)]
        self.effects = [p for term in plain for p in term.params if fit.errors[p] > 0]
        self.errors = fit.errors[self.effects]

    def sizes(self, steps: Floats) -> Floats:
        """Return how far steps move each hazard, in root mean square, and then each effect."""
        shifts = (self.jacobian @ steps.T).T
        hazards = np.sum((self.design.table(shifts) @ self.matrix) ** 2 * self.precision, axis=-1)
        effects = np.abs(shifts[..., self.effects]) / self.errors
        return np.concatenate([np.sqrt(hazards), effects], axis=-1)

    def describe(self, step: Floats) -> str:
        """Name what a step moves most, if that matters. A hazard comes before an effect."""
        hazards, effects = np.split(self.sizes(step), [len(self.precision)])
        if hazards.max() > _MATTERS:
            worst = hazards.argmax()
            typical = hazards[worst] / np.sqrt(self.precision[worst].sum())
            graph = self.design.graph
            what = "rate" if graph.visit[worst] else "hazard"
            return (
                f"the {what} of {graph.rate_names[worst]} by about "
                f"{np.expm1(min(typical, 10)):.0%}, or {hazards[worst]:.1f} standard errors"
            )
        if effects.max(initial=0) > _MATTERS:
            name = self.design.names[self.effects[effects.argmax()]]
            return f"{name} by about {effects.max():.1f} standard errors"
        return ""


class _Shift:
    """The way from a fit to about where the continuous grid would have put it."""

    def __init__(self, problem: PanelProblem, fit: FitOutput, found: LambdaFit) -> None:
        self.problem = problem
        self.found = found
        self.here = found.optimum.point
        self.gauge = _Gauge(problem, fit)
        self.chosen = np.array([by != "fixed" for by in fit.smoothing.chosen_by], dtype=bool)
        self.chosen[list(problem.spec.variances)] = False
        self.curvature = found.optimum.curvature + found.optimum.penalty.matrix
        mean_weight = problem.parametrisation.mean_weight
        values, self.axes = diagonalise(self.curvature / mean_weight)
        self.inverse = np.where(values > FLAT, 1 / (values * mean_weight), 0)

    def step(self) -> Floats:
        """Return it, from the first sample that leaves no doubt."""
        problem, here = self.problem, self.here
        continuous = replace(problem.spec, grid="continuous")
        for sample in problem.samples():
            fine = problem.part(sample, continuous)
            coarse = problem.part(sample)
            parts = sample.derive(getattr, "parts")
            if self._decides(self._scores(fine, parts) - self._scores(coarse, parts)):
                return self._refit(fine, coarse.at(here.position))
        whole = problem.partitions.derive(all_chains)
        if problem.spec.design.frailty:  # so that the error of its first nodes cancels
            here = problem.part(whole).at(here.position)
        return self._refit(problem.part(whole, continuous), here)

    def _newton(self, score: Floats) -> Floats:
        """Return Newton's step, in the directions that are not flat."""
        return self.axes @ (self.inverse * (score @ self.axes))

    def _scores(self, objective: Objective, parts: Parts[sparse.csr_array]) -> Floats:
        """Return the score of each part of a sample."""
        cells = objective.coordinates.cells
        scores = summed_scores(objective.likelihood, cells(self.here.position), parts)
        return as_array(scores) @ cells.matrix

    def _decides(self, scores: Floats) -> bool:
        """Say whether the parts of a sample agree well enough for a verdict."""
        steps = np.array([self._newton(score) for score in scores])
        sizes = self.gauge.sizes(steps.mean(axis=0))
        scatter = self.gauge.sizes(steps - steps.mean(axis=0))
        margin = _SURE * np.sqrt(np.mean(scatter**2, axis=0) / (PARTS - 1))
        surely_over = sizes - margin > _MATTERS
        settled = (sizes + margin < _MATTERS) | (margin < _MATTERS / 2)
        return bool(surely_over.any() or settled.all())

    def _refit(self, fine: Objective, coarse: Point) -> Floats:
        """Take one step if the grids have like curvature. If not, that step means little."""
        here, penalty = self.here, self.found.optimum.penalty
        there = fine.at(here.position)
        if not there.finite:
            raise OverflowError
        before = eliminate(coarse.outer + penalty.matrix).schur
        after = eliminate(there.outer + penalty.matrix).schur
        values, axes = eigh(before)
        along = np.sum(axes * (after @ axes), axis=0)
        if np.allclose(along, values, rtol=_LIKE_CURVATURE, atol=FLAT * fine.mean_weight):
            return self._newton(there.score - coarse.score)
        flat = here.outer - here.outer
        tilt = Correction(here.position, Evaluation(0.0, here.score - coarse.score, flat), flat)
        tilted = StandIn(fine.likelihood, fine.coordinates, fine.mean_weight, correction=tilt)
        end = maximise(Optimum(tilted, penalty, tilted.at(here.position)), _ROUGHLY)
        if self.chosen.any() and self.gauge.sizes(self._way_to(end)).max() <= _MATTERS:
            # A coarse grid can hide a curve altogether, and its lambda then holds it straight.
            search = Search(self.chosen, self.problem.spec.lambda_scales, _ROUGHLY)
            end = search.run(replace(self.found, optimum=end)).optimum
        return self._way_to(end)

    def _way_to(self, end: Optimum) -> Floats:
        """Return the step to another optimum, less any part along flat directions."""
        return self._newton(self.curvature @ (end.point.position - self.here.position))
