"""One fit: from its start to the optimum at the chosen lambdas, and then to the covariance."""

from dataclasses import replace
from functools import partial

import numpy as np

from statsmodels_msm.fitting.options import Plan
from statsmodels_msm.fitting.output import FitOutput, Smoothing, Variance
from statsmodels_msm.fitting.problem import Problem
from statsmodels_msm.fitting.sample_search import levelled, search_on_sample
from statsmodels_msm.fitting.starting import MultiStart, StartingValues, best_start
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.optimisation.averaging import unconditional
from statsmodels_msm.optimisation.covariance import Covariance, estimate_covariance, undetermined
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.general import maximise_with
from statsmodels_msm.optimisation.on_mesh import MESH_TOLERANCE, maximise_on_mesh, refine
from statsmodels_msm.optimisation.scoring import Optimum, Settings
from statsmodels_msm.optimisation.smoothing import SEARCH_MESH, PathRow, Search, search_grid

_MOST_GRIDS = 3  # a grid of lambdas is fitted on one mesh, and again if the best needs a finer
_CLEARLY_BETTER = 0.01  # in the criterion: more than two fits at one boundary differ by
_LEVELS_EACH = 3  # for each parameter: with fewer, the inverse of M is half as large again as H's
_NO_FRAILTY = 0.01  # a loading
_LONG = 100  # iterations: a fit that needs more is not merely short of them


class Solution:
    """The optimum at the chosen lambdas, on a fine enough mesh, and how it was reached."""

    multistart: MultiStart | None = None
    selection: LambdaFit | None = None  # where the lambdas were chosen, if under other weights
    by_stand_in = False  # whether the path's fits were those of a corrected sample
    screening = 0  # the iterations of the best start, before the fit proper

    def __init__(self, problem: Problem, plan: Plan, start: Optimum) -> None:
        self.problem = problem
        self.parametrisation = parametrisation = problem.parametrisation
        self.plan = plan
        self.path: list[PathRow] = []
        self.variances: dict[int, Variance] = {}  # by lambda
        self.finished = True  # whether the search ran its course
        self.trial = self._solve(start)
        if self.by_stand_in:
            self.path = levelled(self.path, self.trial)
        elif self.trial.lambdas.size:  # the final fit is a little more exact than the search's own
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
            found = maximise_on_mesh(start, settings.rough)
            worth_refining = found.converged
        if not scoring:
            found = maximise_with(self.plan.method, found, start.point.position, settings)
        elif worth_refining:
            found = maximise_on_mesh(found, settings)
        return self.parametrisation.lambda_fit(self._oriented(found), criterion)

    def _oriented(self, found: Optimum) -> Optimum:
        """Move to the mirror image of an optimum, if a frailty's first loading is negative."""
        parametrisation, objective = self.parametrisation, found.objective
        params = objective.coordinates.named(found.point.position)
        oriented = parametrisation.oriented(params, self.plan.prior)
        if oriented is params or not self.plan.settings.maxiter:
            return found
        position = parametrisation.position(oriented)
        curvature = objective.information(position)
        return replace(found, point=objective.at(position), curvature=curvature)

    def _by_search(self, start: Optimum) -> Optimum:
        plan, parametrisation = self.plan, self.parametrisation
        start, self.by_stand_in = search_on_sample(self.problem, plan, start, self._search)
        if self.by_stand_in:
            return start
        self.path = []
        found = maximise_on_mesh(start, plan.settings.rough, SEARCH_MESH)
        if not found.converged:
            self.finished = False
            return found
        search = self._search()
        best = search.run(parametrisation.lambda_fit(found, plan.smoothing.criterion))
        best, self.variances = parametrisation.polish(best, search)
        self.finished = search.finished
        return self._refined(best, found.iterations)

    def _search(self) -> Search:
        """Begin a search, and its path."""
        self.path = []
        free = np.array([own is None for own in self.plan.smoothing.candidates])
        return Search(free, self.parametrisation.spec.lambda_scales, self.plan.settings, self.path)

    def _on_grid(self, start: Optimum) -> Optimum:
        plan = self.plan
        found = maximise_on_mesh(start, plan.settings.rough)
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
        return refine(optimum, self.plan.settings)


def solve(problem: Problem, starting: StartingValues, plan: Plan) -> Solution:
    """Maximise. A boundary reached from the user's start is checked from our own."""
    found = _solve_from_starts(problem, starting, plan)
    mean_weight = problem.parametrisation.mean_weight
    from_the_users = plan.start is not None and not plan.starts
    if not (from_the_users and found.converged and found.trial.optimum.k_flat(mean_weight)):
        return found
    again = _solve_from_starts(problem, starting, replace(plan, start=None))
    ends = (one.trial.optimum.point.position for one in (found, again))
    if not starting.are_labelled_alike(*ends):  # the user's start has chosen the labels
        return found
    gain = found.trial.value - again.trial.value
    return again if again.converged and gain > _CLEARLY_BETTER * mean_weight else found


def _solve_from_starts(problem: Problem, starting: StartingValues, plan: Plan) -> Solution:
    """Go on from the best of the starts. The others are then put on the same footing."""
    start, found = best_start(problem, starting, plan)
    solution = Solution(problem, plan, start)
    if found:
        mean_weight = problem.parametrisation.mean_weight
        solution.multistart = found.beside(solution.trial.optimum, Settings().rough, mean_weight)
        solution.screening = found.maxima[0].iterations
    return solution


def score_products(problem: Problem, optimum: Optimum) -> Floats:
    """Return the meat of the sandwich, in the fit's coordinates."""
    objective = optimum.objective
    cells = objective.coordinates.cells
    scores = problem.subject_scores(objective.likelihood, cells(optimum.point.position))
    return (problem.sampling.meat(scores) @ cells.matrix).T @ cells.matrix


def covariance(problem: Problem, solution: Solution) -> Covariance:
    """Return the covariance that the plan asks for. For a survey, that is first the model's."""
    plan = solution.plan
    optimum = solution.trial.optimum
    cut_short = plan.settings.maxiter <= optimum.iterations + solution.screening < _LONG
    stalled = plan.method == "scoring" and not optimum.converged and not cut_short
    meat = partial(score_products, problem, optimum)
    cov_type = "oim" if plan.cov_type == "opg" and has_few_levels(problem) else plan.cov_type
    return estimate_covariance(optimum, cov_type, meat, stalled)


def conclude(problem: Problem, solution: Solution, errors: Covariance) -> tuple[FitOutput, Bools]:
    """Gather what was found. Also mark the named parameters that the data leave open."""
    plan = solution.plan
    objective, optimum = solution.trial.objective, solution.trial.optimum
    coordinates = objective.coordinates
    root = coordinates.jacobian @ errors.root
    open_ = undetermined(coordinates.jacobian, root, errors, objective.mean_weight)
    notes = []
    by_lambdas = np.empty(0)
    chosen = [j for j, own in enumerate(plan.smoothing.are_fixed) if not own]
    if plan.unconditional and chosen and optimum.converged:
        errors = unconditional(errors, solution.selection or solution.trial, chosen)
        narrower, root = root, coordinates.jacobian @ errors.root
        by_lambdas = np.sum(root**2, axis=1) - np.sum(narrower**2, axis=1)
        notes.append("Standard errors, intervals and tests allow for the uncertainty of lambda.")
    elif plan.unconditional:
        why = "the fit did not converge" if chosen else "no lambda was chosen from the data"
        notes.append(f'"unconditional" changes nothing, as {why}.')
    if errors.cov_type != plan.cov_type:
        notes.append(
            f"{_why_no_outer(solution)}, so standard errors come from the observed information."
        )
    if optimum.diverged:
        notes.append(
            "An effect that runs to infinity was held before it had ceased to gain, so the "
            "log-likelihood may fall short of its limit, usually by less than 1."
        )
    maxima = solution.multistart.maxima if solution.multistart else []
    ends = (
        problem.parametrisation.oriented(coordinates.named(one.position), plan.prior)
        for one in maxima
    )
    optima = [[one.value, one.starts, *end] for one, end in zip(maxima, ends, strict=True)]
    sampling = problem.sampling.summary
    output = FitOutput(
        params=solution.params,
        root=root,
        flat=coordinates.jacobian @ errors.flat,
        flat_curvature=errors.flat_curvature,
        findings=(),
        llf=optimum.point.loglike,
        llf_penalized=optimum.value,
        edf=solution.trial.edf,
        smoothing=_smoothing(solution, errors.bread),
        cov_type=errors.cov_type,
        clusters=sampling.clusters,
        method=plan.method,
        converged=bool(solution.converged),
        iterations=optimum.iterations + solution.screening,
        maxiter=plan.settings.maxiter,
        tol=plan.settings.tol,
        mesh_error=optimum.mesh_error,
        notes=tuple(notes),
        prior=plan.prior,
        survey=sampling.survey,
        optima=np.reshape(optima, (-1, len(root) + 2)),
        weight_scale=sampling.weight_scale,
        integration_cost=solution.trial.integration_cost,
        by_lambdas=by_lambdas,
    )
    return output, open_


def has_few_levels(problem: Problem) -> bool:
    """Say whether a frailty leaves too few independent scores for their outer product."""
    spec = problem.parametrisation.spec
    terms = problem.coarsest.weights
    enough = _LEVELS_EACH * spec.parameters.k_free
    return bool(spec.design.frailty and max(len(terms), terms.sum()) < enough)


def _why_no_outer(solution: Solution) -> str:
    design = solution.parametrisation.spec.design
    free = design.loadings[~solution.parametrisation.spec.parameters.fixed[design.loadings]]
    if has_few_levels(solution.problem):
        return "The frailty has too few levels for the outer product of scores"
    if free.size and np.abs(solution.params[free]).max() < _NO_FRAILTY:
        return "The frailty's sd is at zero, where the outer product of scores is singular"
    return "There are too few events for the outer product of scores"


def _smoothing(solution: Solution, bread: Floats | None) -> Smoothing:
    spec, plan = solution.parametrisation.spec, solution.plan.smoothing
    objective, optimum = solution.trial.objective, solution.trial.optimum
    penalty = optimum.penalty
    edf = np.empty(0)
    spreads = []
    if spec.smooth_terms:
        spent = penalty.spent(optimum.point.outer, objective.mean_weight)[:-1]
        edf = np.array([spec.parameters.rank(term.params) for term in spec.smooth_terms], float)
        edf -= np.bincount([one.smooth for one in spec.penalties], spent)
        if bread is not None:
            root = objective.coordinates.jacobian @ bread
            common = (np.intersect1d(one.params, spec.design.common) for one in spec.smooth_terms)
            spreads = [own @ own.T for own in (root[params] for params in common)]
    path = np.array([[*row.lambdas, *row[1:]] for row in solution.path], dtype=float)
    return Smoothing(
        penalty.lambdas,
        edf,
        tuple("fixed" if own else plan.criterion for own in plan.are_fixed),
        path.reshape(len(path), len(penalty.lambdas) + 4),
        tuple(spreads),
        tuple(solution.variances.get(j, Variance()) for j in spec.variances),
        (),
    )
