"""From the starting point to the optimum, at the chosen lambdas and on a fine enough mesh."""

from dataclasses import replace

import numpy as np

from statsmodels_msm.fitting.options import Plan
from statsmodels_msm.fitting.output import Variance
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.fitting.problem import Problem
from statsmodels_msm.fitting.starting import (
    SAME,
    MultiStart,
    StartingValues,
    StartJob,
    distinct,
    multistart,
    resumed,
    starting_point,
)
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.general import maximise_with
from statsmodels_msm.optimisation.on_mesh import (
    MESH_TARGET,
    MESH_TOLERANCE,
    maximise_on_mesh,
    refine,
)
from statsmodels_msm.optimisation.scoring import Optimum, Settings
from statsmodels_msm.optimisation.smoothing import (
    FIRST_LAMBDA,
    SEARCH_MESH,
    PathRow,
    Search,
    search_grid,
)

_ROUGH_TOL = 3e-3  # standard errors: near enough to the optimum to judge the mesh and lambdas
_MOST_GRIDS = 3  # a grid of lambdas is fitted on one mesh, and again if the best needs a finer
_CLEARLY_BETTER = 0.01  # in the criterion: more than two fits at one boundary differ by


class Solution:
    """The optimum at the chosen lambdas, on a fine enough mesh, and how it was reached."""

    multistart: MultiStart | None = None
    screening = 0  # the iterations of the best start, before the fit proper

    def __init__(self, parametrisation: Parametrisation, plan: Plan, start: Optimum) -> None:
        self.parametrisation = parametrisation
        self.plan = plan
        self.path: list[PathRow] = []
        self.variances: dict[int, Variance] = {}  # by lambda
        self.finished = True  # whether the search ran its course
        self.trial = self._solve(start)
        if self.trial.lambdas.size:  # the final fit is a little more exact than the search's own
            row = PathRow.of(self.trial)
            path = [row if np.array_equal(old.lambdas, row.lambdas) else old for old in self.path]
            self.path = path or [row]
        end = self.trial.optimum
        fine = end.mesh_error < MESH_TOLERANCE * max(parametrisation.mean_weight, 1.0)
        self.converged = end.converged and self.finished and fine
        self.params = end.objective.coordinates.named(end.point.position)

    def _solve(self, start: Optimum) -> LambdaFit:
        """Choose the lambdas, and then finish on a mesh that meets the tolerance."""
        smoothing, settings = self.plan.smoothing, self.plan.settings
        scoring = self.plan.method == "scoring" or not len(start.point.position)
        found = start
        criterion = "aic"
        worth_refining = True
        if smoothing.on_grid or any(values is None for values in smoothing.candidates):
            criterion = smoothing.criterion
            found = self._on_grid(start) if smoothing.on_grid else self._by_search(start)
            worth_refining = bool(self.path)
        elif start.objective.likelihood.can_refine and scoring:
            found = maximise_on_mesh(start, MESH_TARGET, _rough(settings))
            worth_refining = found.converged
        if not scoring:
            found = maximise_with(self.plan.method, found, start.point.position, settings)
        elif worth_refining:
            found = maximise_on_mesh(found, MESH_TARGET, settings)
        return self.parametrisation.lambda_fit(found, criterion)

    def _by_search(self, start: Optimum) -> Optimum:
        plan, parametrisation = self.plan, self.parametrisation
        found = maximise_on_mesh(start, SEARCH_MESH, _rough(plan.settings))
        if not found.converged:
            self.finished = False
            return found
        free = np.array([own is None for own in plan.smoothing.candidates])
        search = Search(free, parametrisation.spec.lambda_scales, plan.settings, self.path)
        best = search.run(parametrisation.lambda_fit(found, plan.smoothing.criterion))
        best, self.variances = parametrisation.polish(best, search)
        self.finished = search.finished
        return self._refined(best, found.iterations)

    def _on_grid(self, start: Optimum) -> Optimum:
        plan = self.plan
        found = maximise_on_mesh(start, MESH_TARGET, _rough(plan.settings))
        grid = [values for values in plan.smoothing.candidates if values is not None]
        tolerance = MESH_TOLERANCE * self.parametrisation.mean_weight
        for _ in range(_MOST_GRIDS):
            first = self.parametrisation.lambda_fit(found, plan.smoothing.criterion)
            best, self.path = search_grid(first, grid, plan.settings, plan.executor)
            found = self._refined(best, found.iterations)
            if abs(found.value - best.optimum.value) < tolerance:
                break
        return found

    def _refined(self, best: LambdaFit, iterations: int) -> Optimum:
        optimum = replace(best.optimum, curvature=best.information, iterations=iterations)
        return refine(optimum, MESH_TARGET, self.plan.settings)


def solve(problem: Problem, starting: StartingValues, plan: Plan) -> Solution:
    """Maximise. A boundary reached from the user's start is checked from our own."""
    found = _solve_from_starts(problem, starting, plan)
    mean_weight = problem.parametrisation.mean_weight
    from_the_users = plan.start is not None and not plan.starts
    if not (from_the_users and found.converged and found.trial.optimum.k_flat(mean_weight)):
        return found
    again = _solve_from_starts(problem, starting, replace(plan, start=None))
    gain = found.trial.value - again.trial.value
    return again if again.converged and gain > _CLEARLY_BETTER * mean_weight else found


def _solve_from_starts(problem: Problem, starting: StartingValues, plan: Plan) -> Solution:
    """Go on from the best of the starts. The others are then put on the same footing."""
    parametrisation = problem.parametrisation
    lambdas = FIRST_LAMBDA * parametrisation.spec.lambda_scales
    for j, values in enumerate(plan.smoothing.candidates):
        if values is not None:
            lambdas[j] = np.sort(values)[len(values) // 2]
    job = StartJob(parametrisation.objective(problem.coarsest, plan.prior), lambdas, plan.settings)
    point = starting_point(problem, starting, job, plan.start)
    given = None if plan.start is None else point.position
    found = multistart(problem, starting, job, given, plan)
    if found:
        point = job.objective.at(found.maxima[0].position)
    start = Optimum(job.objective, job.objective.penalty(lambdas), point)
    solution = Solution(parametrisation, plan, start)
    if not found:
        return solution
    best, *others = found.maxima
    same = SAME * parametrisation.mean_weight
    end = solution.trial.optimum
    best = best._replace(position=end.point.position, value=end.value)
    if others and (lambdas.size or problem.coarsest.can_refine):
        final = StartJob(end.objective, end.penalty.lambdas, _rough(Settings()))
        others = resumed(final, others)
    others = [one for one in others if one.value < best.value + same]
    maxima = distinct([best, *others], parametrisation.mean_weight)
    solution.multistart = found._replace(maxima=maxima)
    solution.screening = best.iterations
    return solution


def _rough(settings: Settings) -> Settings:
    return replace(settings, tol=max(settings.tol, _ROUGH_TOL))
