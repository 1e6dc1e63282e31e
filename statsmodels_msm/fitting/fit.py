"""One fit: its optimum, then its covariance and its record."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from statsmodels_msm.diagnosis.explanations import instant_phases
from statsmodels_msm.diagnosis.findings import explain
from statsmodels_msm.diagnosis.support import knot_notes, supports
from statsmodels_msm.diagnosis.weighting import are_counts
from statsmodels_msm.effects.integration import integration_cost
from statsmodels_msm.effects.variances import Variance
from statsmodels_msm.fitting.multistart import optima_notes
from statsmodels_msm.fitting.options import CovariancePlan, SmoothingPlan
from statsmodels_msm.fitting.output import FitOutput, Smoothing
from statsmodels_msm.fitting.solving import Plan, Solution, solve
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.covariance import (
    Covariance,
    estimate_covariance,
    observed_covariance,
    undetermined,
)
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.objective import Objective

_LONG = 100  # iterations: a fit that needs more is not merely short of them


def fit(problem: PanelProblem, plan: Plan) -> FitOutput:
    """Fit, then work out the covariance and what the data leave open."""
    return fit_with_optimum(problem, plan)[0]


def fit_with_optimum(problem: PanelProblem, plan: Plan) -> tuple[FitOutput, LambdaFit]:
    """Do the same, and also return the optimum, with the curvature that was found there."""
    survey = plan.covariance.groups is not None and not are_counts(problem.panel.weights)
    scale = (
        problem.mean_weight if survey else 1.0
    )  # nothing may depend on that of a survey's weights
    problem = problem.as_survey(scale) if survey else problem
    solution = solve(problem, plan)
    objective, optimum = solution.trial.objective, solution.trial.optimum
    covariance, jacobian = plan.covariance, problem.coordinates.jacobian
    position = optimum.point.position
    cut_short = plan.settings.maxiter <= solution.iterations < _LONG
    errors = estimate_covariance(
        objective,
        optimum,
        covariance.cov_type,
        lambda: _meat(problem, objective, position, covariance),
        plan.method == "scoring" and not optimum.converged and not cut_short,
    )
    params, root, flat = solution.params, jacobian @ errors.root, jacobian @ errors.flat
    open_ = undetermined(jacobian, root, errors, problem.mean_weight)
    notes = []
    if errors.cov_type != covariance.cov_type:
        notes.append(
            "There are too few events for the outer product of scores, so standard errors "
            "come from the observed information."
        )
    if optimum.diverged:
        notes.append(
            "An effect that runs to infinity was held before it had ceased to gain, so the "
            "log-likelihood may fall short of its limit, usually by less than 1."
        )
    notes += optima_notes(problem, solution.multistart, position)
    maxima = solution.multistart.maxima if solution.multistart else []
    optima = [[one.value, one.starts, *problem.coordinates.named(one.position)] for one in maxima]
    notes += instant_phases(problem.spec, problem.panel, params)
    notes += knot_notes(problem)
    output = FitOutput(
        params=params,
        root=root,
        flat=flat,
        flat_curvature=errors.flat_curvature,
        findings=explain(problem, params, open_),
        llf=optimum.point.loglike,
        llf_penalized=optimum.value,
        edf=solution.trial.edf,
        smoothing=_smoothing(problem, solution, plan.smoothing, errors.bread),
        cov_type=errors.cov_type,
        clusters=0 if covariance.groups is None else int(covariance.groups.max()) + 1,
        method=plan.method,
        converged=bool(solution.converged),
        iterations=solution.iterations,
        maxiter=plan.settings.maxiter,
        tol=plan.settings.tol,
        mesh_error=solution.mesh_error,
        notes=tuple(notes),
        prior=plan.prior,
        survey=survey,
        optima=np.reshape(optima, (-1, len(params) + 2)),
        weight_scale=scale,
        integration_cost=integration_cost(solution.trial.information, optimum.penalty)
        if problem.effects
        else 0.0,
    )
    return output, solution.trial


def objective_at_fit(problem: PanelProblem, output: FitOutput) -> tuple[Objective, Floats]:
    """Return the objective on a mesh that suits a finished fit, and the fit's position."""
    likelihood, coefficients = problem.likelihood_at(output.params)
    return problem.objective(likelihood, output.prior), problem.coordinates.closest_to(coefficients)


def integrated(problem: PanelProblem, output: FitOutput) -> FitOutput:
    """Integrate the random effects out of a fit that was saved without that."""
    objective, position = objective_at_fit(problem, output)
    penalty = objective.penalty(output.smoothing.lambdas)
    return replace(
        output, integration_cost=integration_cost(objective.information(position), penalty)
    )


def observed_at(objective: Objective, position: Floats, output: FitOutput) -> Covariance:
    """Return the covariance from the observed information, at a finished fit."""
    penalty = objective.penalty(output.smoothing.lambdas)
    return observed_covariance(objective, objective.at(position), penalty)


def observed_errors(problem: PanelProblem, output: FitOutput) -> Floats:
    """Return the standard errors that cov_type="oim" would give."""
    root = observed_at(*objective_at_fit(problem, output), output).root
    return np.asarray(np.linalg.norm(problem.coordinates.jacobian @ root, axis=1))


def _meat(
    problem: PanelProblem, objective: Objective, position: Floats, plan: CovariancePlan
) -> Floats:
    """Sum the outer products of the scores of subjects, or of clusters."""
    cells, weights = problem.coordinates.cells, problem.panel.weights
    scores, each = (
        problem.subject_scores(objective.likelihood, cells(position)),
        np.arange(len(weights)),
    )
    entries = (
        (np.sqrt(weights), (each, each)) if plan.groups is None else (weights, (plan.groups, each))
    )
    totals = sparse.csr_array(entries) @ scores
    count, products = totals.shape[0], totals.T @ totals
    products = products.toarray() if problem.effects else products
    return (
        (count / (count - 1) if plan.use_correction else 1)
        * (products @ cells.matrix).T
        @ cells.matrix
    )


def _smoothing(
    problem: PanelProblem, solution: Solution, plan: SmoothingPlan, bread: Floats | None
) -> Smoothing:
    spec, optimum = problem.spec, solution.trial.optimum
    penalty = optimum.penalty
    edf, spreads = np.empty(0), []
    if spec.smooth_terms:
        spent = penalty.spent(optimum.point.outer, problem.mean_weight)[:-1]
        spent = np.bincount([one.smooth for one in spec.penalties], spent).astype(float)
        params = [list(term.params) for term in spec.smooth_terms]
        random = [spec.design.is_random(term) for term in spec.smooth_terms]
        free = [
            len(p) if r else np.linalg.matrix_rank(spec.parameters.basis[p])
            for p, r in zip(params, random, strict=True)
        ]
        edf = np.array(free) - spent
        params = [[] if r else p for p, r in zip(params, random, strict=True)]
        if bread is not None:
            root = problem.coordinates.jacobian @ bread
            spreads = [root[p] @ root[p].T for p in params]
    chosen_by = [
        "fixed" if values is not None and len(values) == 1 else plan.criterion
        for values in plan.candidates
    ]
    path = np.array([[*row.lambdas, *row[1:]] for row in solution.path], dtype=float)
    shape = (len(solution.path), len(penalty.lambdas) + 4)
    variances = tuple(solution.variances.get(j, Variance()) for j in spec.variances)
    return Smoothing(
        penalty.lambdas,
        edf,
        tuple(chosen_by),
        path.reshape(shape),
        tuple(spreads),
        variances,
        supports(problem),
    )
