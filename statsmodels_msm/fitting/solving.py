"""From the starting point to the optimum, at the chosen lambdas and on a fine enough mesh."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np

from statsmodels_msm.effects.variances import Variance, VarianceSearch
from statsmodels_msm.fitting.multistart import MultiStart, Starts, finished, multistart
from statsmodels_msm.fitting.options import CovariancePlan, SmoothingPlan
from statsmodels_msm.fitting.priors import NO_PRIOR, Prior
from statsmodels_msm.fitting.starting import starting_point
from statsmodels_msm.likelihood.meshing import MESH_TARGET, MESH_TOLERANCE
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.general import maximise_with
from statsmodels_msm.optimisation.maxima import SAME, StartJob, distinct
from statsmodels_msm.optimisation.objective import Objective, Point
from statsmodels_msm.optimisation.on_mesh import MeshedOptimum, maximise_on_mesh, refine
from statsmodels_msm.optimisation.scoring import Optimum, Settings
from statsmodels_msm.optimisation.smoothing import (
    FIRST_LAMBDA,
    SEARCH_MESH,
    PathRow,
    Search,
    search_grid,
)
from statsmodels_msm.specification.specification import Specification

_ROUGH_TOL = 3e-3  # standard errors: near enough to the optimum to judge the mesh and lambdas
_MOST_GRIDS = 3  # a grid of lambdas is fitted on one mesh, and again if the best needs a finer


@dataclass(frozen=True)
class Plan:
    """How to fit."""

    smoothing: SmoothingPlan
    covariance: CovariancePlan = field(default_factory=CovariancePlan)
    settings: Settings = field(default_factory=Settings)
    method: str = "scoring"
    start: Any = None
    executor: Executor | None = None
    prior: Prior = NO_PRIOR
    starts: Starts = field(default_factory=Starts)


@dataclass(frozen=True)
class Solution:
    """The optimum at the chosen lambdas, and how it was reached."""

    trial: LambdaFit
    path: list[PathRow]
    iterations: int
    converged: bool
    mesh_error: float
    variances: dict[int, Variance]  # by lambda
    multistart: MultiStart | None = None

    @property
    def params(self) -> Floats:
        """The named parameters."""
        return self.trial.objective.coordinates.named(self.trial.optimum.point.position)


def solve(problem: PanelProblem, plan: Plan) -> Solution:
    """Maximise. A boundary reached from the user's start is checked from our own."""
    found = _solve_from_start(problem, plan)
    if (
        plan.start is None
        or plan.starts.count
        or not found.converged
        or not found.trial.optimum.k_flat(problem.mean_weight)
    ):
        return found
    again = _solve_from_start(problem, replace(plan, start=None))
    better = again.converged and again.trial.value < found.trial.value - 0.01 * problem.mean_weight
    return again if better else found


def _solve_from_start(problem: PanelProblem, plan: Plan) -> Solution:
    """Go on from the best of the starts. If another is better at the end, go on from that."""
    lambdas = FIRST_LAMBDA * problem.spec.lambda_scales
    for j, values in enumerate(plan.smoothing.candidates):
        if values is not None:
            lambdas[j] = np.sort(values)[len(values) // 2]
    objective = problem.objective(problem.coarsest, plan.prior)
    start = starting_point(problem, objective, plan.start, lambdas, plan.settings)
    given, job = (
        None if plan.start is None else start.position,
        StartJob(objective, lambdas, plan.settings),
    )
    found = multistart(problem, job, given, plan.starts, plan.executor)
    if found is None:
        return _solve_from(problem, plan, objective, start, lambdas)
    best, *others = found.maxima
    for last_try in (False, True):
        solution = _solve_from(problem, plan, objective, objective.at(best.position), lambdas)
        end = solution.trial.optimum
        best = best._replace(position=end.point.position, value=end.value)
        if others and (lambdas.size or problem.spec.continuous):
            job = StartJob(solution.trial.objective, end.penalty.lambdas, _rough(Settings()))
            others = finished(job, others, problem.mean_weight)
        if last_try or not others or others[0].value < best.value + SAME * problem.mean_weight:
            break
        best, others = others[0], [best, *others[1:]]
    maxima = distinct(
        [best, *(one for one in others if one.value < best.value + SAME * problem.mean_weight)],
        problem.mean_weight,
    )
    iterations = solution.iterations + best.iterations
    return replace(solution, iterations=iterations, multistart=found._replace(maxima=maxima))


def _solve_from(
    problem: PanelProblem, plan: Plan, objective: Objective, start: Point, lambdas: Floats
) -> Solution:
    """Choose the lambdas, and then finish on a mesh that meets the tolerance."""
    smoothing, settings = plan.smoothing, plan.settings
    found = MeshedOptimum(
        objective, Optimum(start, objective.penalty(lambdas), start.outer, False, 0)
    )
    scoring = plan.method == "scoring" or not len(start.position)
    path: list[PathRow] = []
    variances: dict[int, Variance] = {}
    criterion, searched, worth_refining = "aic", True, True
    if smoothing.on_grid or any(values is None for values in smoothing.candidates):
        criterion = smoothing.criterion
        found, path, searched = _choose(found, problem.spec, plan, variances)
        worth_refining = bool(path)
    elif problem.spec.continuous and scoring:
        found = maximise_on_mesh(*found[:2], MESH_TARGET, _rough(settings))
        rough = found.optimum  # a runaway that has stalled would only stall again
        worth_refining = rough.converged and not (rough.diverged and rough.stalled)
    if not scoring:
        found = _climb_with(plan.method, found, start.position, settings)
    elif worth_refining:
        found = maximise_on_mesh(*found[:2], MESH_TARGET, settings)
    trial = LambdaFit(found.objective, found.optimum, criterion)
    if lambdas.size:  # the final fit is a little more exact than the search's own
        row = PathRow.of(trial)
        path = [row if np.array_equal(old.lambdas, row.lambdas) else old for old in path] or [row]
    fine = found.mesh_error < MESH_TOLERANCE * max(problem.mean_weight, 1.0)
    converged = found.optimum.converged and searched and fine
    return Solution(trial, path, found.optimum.iterations, converged, found.mesh_error, variances)


def _rough(settings: Settings) -> Settings:
    return replace(settings, tol=max(settings.tol, _ROUGH_TOL))


def _choose(
    start: MeshedOptimum, spec: Specification, plan: Plan, variances: dict[int, Variance]
) -> tuple[MeshedOptimum, list[PathRow], bool]:
    """Return the best fit, all that were tried, and whether the search ran its course.

    What REML finds of each variance is added to `variances`.
    """
    smoothing, settings, scales = plan.smoothing, plan.settings, spec.lambda_scales
    found = maximise_on_mesh(
        *start[:2], MESH_TARGET if smoothing.on_grid else SEARCH_MESH, _rough(settings)
    )
    iterations = found.optimum.iterations

    def resumed(best: LambdaFit) -> MeshedOptimum:
        optimum = replace(best.optimum, curvature=best.information, iterations=iterations)
        return refine(best.objective, optimum, MESH_TARGET, settings)

    if not smoothing.on_grid:
        if not found.optimum.converged:
            return found, [], False
        search = Search(np.array([own is None for own in smoothing.candidates]), scales, settings)
        best = search.run(LambdaFit(*found[:2], smoothing.criterion))
        chosen = [j for j in spec.variances if search.free[j]]
        if chosen and smoothing.criterion == "reml":
            related = _related(spec)
            best = VarianceSearch(chosen, related, scales, settings, search.path, variances).run(
                best
            )
        return resumed(best), search.path, search.finished
    grid = [values for values in smoothing.candidates if values is not None]
    for _ in range(_MOST_GRIDS):
        first = LambdaFit(*found[:2], smoothing.criterion)
        best, path = search_grid(first, grid, settings, plan.executor)
        found = resumed(best)
        if (
            abs(found.optimum.value - best.optimum.value)
            < MESH_TOLERANCE * best.objective.mean_weight
        ):
            break
    return found, path, True


def _related(spec: Specification) -> list[tuple[int, int]]:
    """List the pairs of variances whose effects act on one transition."""
    smooths = {j: spec.parameters.smooths[spec.penalties[j].smooth] for j in spec.variances}
    moves = {j: {spec.design.terms[at].transition for at in smooths[j].terms} for j in smooths}
    return [(one, other) for one, other in combinations(moves, 2) if moves[one] & moves[other]]


def _climb_with(
    method: str, found: MeshedOptimum, position: Floats, settings: Settings
) -> MeshedOptimum:
    """Maximise by one of SciPy's methods, and again on each finer mesh."""
    while True:
        objective, last = found[:2]
        optimum = maximise_with(method, objective, last.penalty, objective.at(position), settings)
        optimum = replace(optimum, iterations=last.iterations + optimum.iterations)
        found, position = refine(objective, optimum, MESH_TARGET, settings), optimum.point.position
        if found.objective is objective or not optimum.converged:
            return found
