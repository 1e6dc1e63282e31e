"""From the starting point to the optimum, at the chosen lambdas and on a fine enough mesh."""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from statsmodels_msm.fitting.multistart import MultiStart, Starts, multistart, resumed
from statsmodels_msm.fitting.options import SmoothingPlan
from statsmodels_msm.fitting.output import Variance
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.fitting.priors import NO_PRIOR, Prior
from statsmodels_msm.fitting.problem import Problem, StartingValues
from statsmodels_msm.fitting.starting import starting_point
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.general import maximise_with
from statsmodels_msm.optimisation.maxima import SAME, StartJob, distinct
from statsmodels_msm.optimisation.objective import Point
from statsmodels_msm.optimisation.on_mesh import (
    MESH_TARGET,
    MESH_TOLERANCE,
    MeshedOptimum,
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


@dataclass(frozen=True)
class Plan:
    """How to fit."""

    smoothing: SmoothingPlan
    cov_type: str = "opg"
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
    converged: bool
    mesh_error: float
    variances: dict[int, Variance]  # by lambda
    multistart: MultiStart | None = None
    screening: int = 0  # the iterations of the best start, before the fit proper

    @property
    def params(self) -> Floats:
        """The named parameters."""
        return self.trial.objective.coordinates.named(self.trial.optimum.point.position)


def solve(problem: Problem, starting: StartingValues, plan: Plan) -> Solution:
    """Maximise. A boundary reached from the user's start is checked from our own."""
    found = _solve_from_starts(problem, starting, plan)
    mean_weight = problem.parametrisation.mean_weight
    from_the_users = plan.start is not None and not plan.starts.count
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
    start = starting_point(problem, starting, job, plan.start)
    given = None if plan.start is None else start.position
    found = multistart(problem, starting, job, given, plan.starts, plan.executor)
    if found is None:
        return _solve_from(parametrisation, plan, job, start)
    best, *others = found.maxima
    same = SAME * parametrisation.mean_weight
    solution = _solve_from(parametrisation, plan, job, job.objective.at(best.position))
    end = solution.trial.optimum
    best = best._replace(position=end.point.position, value=end.value)
    if others and (lambdas.size or problem.coarsest.can_refine):
        final = StartJob(solution.trial.objective, end.penalty.lambdas, _rough(Settings()))
        others = resumed(final, others)
    others = [one for one in others if one.value < best.value + same]
    found = found._replace(maxima=distinct([best, *others], parametrisation.mean_weight))
    return replace(solution, multistart=found, screening=best.iterations)


def _solve_from(
    parametrisation: Parametrisation, plan: Plan, job: StartJob, start: Point
) -> Solution:
    """Choose the lambdas, and then finish on a mesh that meets the tolerance."""
    smoothing, settings = plan.smoothing, plan.settings
    first = Optimum(start, job.objective.penalty(job.lambdas), start.outer, False, 0)
    found = MeshedOptimum(job.objective, first)
    scoring = plan.method == "scoring" or not len(start.position)
    choice = _Choice(parametrisation, plan)
    criterion = "aic"
    worth_refining = True
    if smoothing.on_grid or any(values is None for values in smoothing.candidates):
        criterion = smoothing.criterion
        found = choice.on_grid(found) if smoothing.on_grid else choice.by_search(found)
        worth_refining = bool(choice.path)
    elif job.objective.likelihood.can_refine and scoring:
        found = maximise_on_mesh(found, MESH_TARGET, _rough(settings))
        worth_refining = found.optimum.converged
    if not scoring:
        found = _maximise_with(plan.method, found, start.position, settings)
    elif worth_refining:
        found = maximise_on_mesh(found, MESH_TARGET, settings)
    trial = parametrisation.lambda_fit(found.objective, found.optimum, criterion)
    path = choice.path
    if job.lambdas.size:  # the final fit is a little more exact than the search's own
        row = PathRow.of(trial)
        path = [row if np.array_equal(old.lambdas, row.lambdas) else old for old in path] or [row]
    fine = found.mesh_error < MESH_TOLERANCE * max(parametrisation.mean_weight, 1.0)
    converged = found.optimum.converged and choice.finished and fine
    return Solution(trial, path, converged, found.mesh_error, choice.variances)


def _rough(settings: Settings) -> Settings:
    return replace(settings, tol=max(settings.tol, _ROUGH_TOL))


@dataclass
class _Choice:
    """The choice of lambdas, with all that were tried."""

    parametrisation: Parametrisation
    plan: Plan
    path: list[PathRow] = field(default_factory=list)
    variances: dict[int, Variance] = field(default_factory=dict)
    finished: bool = True  # whether the search ran its course

    def by_search(self, start: MeshedOptimum) -> MeshedOptimum:
        found = maximise_on_mesh(start, SEARCH_MESH, _rough(self.plan.settings))
        if not found.optimum.converged:
            self.finished = False
            return found
        free = np.array([own is None for own in self.plan.smoothing.candidates])
        search = Search(
            free, self.parametrisation.spec.lambda_scales, self.plan.settings, self.path
        )
        best, self.variances = self.parametrisation.polish(search.run(self._judged(found)), search)
        self.finished = search.finished
        return self._refined(best, found.optimum.iterations)

    def on_grid(self, start: MeshedOptimum) -> MeshedOptimum:
        plan = self.plan
        found = maximise_on_mesh(start, MESH_TARGET, _rough(plan.settings))
        iterations = found.optimum.iterations
        grid = [values for values in plan.smoothing.candidates if values is not None]
        tolerance = MESH_TOLERANCE * self.parametrisation.mean_weight
        for _ in range(_MOST_GRIDS):
            best, self.path = search_grid(self._judged(found), grid, plan.settings, plan.executor)
            found = self._refined(best, iterations)
            if abs(found.optimum.value - best.optimum.value) < tolerance:
                break
        return found

    def _judged(self, found: MeshedOptimum) -> LambdaFit:
        criterion = self.plan.smoothing.criterion
        return self.parametrisation.lambda_fit(found.objective, found.optimum, criterion)

    def _refined(self, best: LambdaFit, iterations: int) -> MeshedOptimum:
        optimum = replace(best.optimum, curvature=best.information, iterations=iterations)
        return refine(best.objective, optimum, MESH_TARGET, self.plan.settings)


def _maximise_with(
    method: str, found: MeshedOptimum, position: Floats, settings: Settings
) -> MeshedOptimum:
    """Maximise by one of SciPy's methods, and again on each finer mesh."""
    while True:
        objective, last, _ = found
        optimum = maximise_with(method, objective, last.penalty, objective.at(position), settings)
        optimum = replace(optimum, iterations=last.iterations + optimum.iterations)
        found = refine(objective, optimum, MESH_TARGET, settings)
        position = optimum.point.position
        if found.objective is objective or not optimum.converged:
            return found
