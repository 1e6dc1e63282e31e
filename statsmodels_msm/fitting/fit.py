"""One fit: its optimum, then its covariance."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.fitting.options import Plan
from statsmodels_msm.fitting.output import FitOutput, Smoothing, Variance
from statsmodels_msm.fitting.problem import Problem
from statsmodels_msm.fitting.solving import Solution, solve
from statsmodels_msm.fitting.starting import StartingValues
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.optimisation.covariance import estimate_covariance, undetermined

_LONG = 100  # iterations: a fit that needs more is not merely short of them


class Fit(NamedTuple):
    """What a fit found, before the rows are asked why."""

    output: FitOutput
    solution: Solution
    undetermined: Bools  # of the named parameters


def fit(problem: Problem, starting: StartingValues, plan: Plan) -> Fit:
    """Maximise, and then work out the covariance and what the data leave open."""
    solution = solve(problem, starting, plan)
    objective, optimum = solution.trial.objective, solution.trial.optimum
    coordinates = objective.coordinates

    def meat() -> Floats:
        cells = coordinates.cells
        scores = problem.subject_scores(objective.likelihood, cells(optimum.point.position))
        return (problem.sampling.meat(scores) @ cells.matrix).T @ cells.matrix

    cut_short = plan.settings.maxiter <= optimum.iterations + solution.screening < _LONG
    stalled = plan.method == "scoring" and not optimum.converged and not cut_short
    errors = estimate_covariance(optimum, plan.cov_type, meat, stalled)
    root = coordinates.jacobian @ errors.root
    notes = []
    if errors.cov_type != plan.cov_type:
        notes.append(
            "There are too few events for the outer product of scores, so standard errors "
            "come from the observed information."
        )
    if optimum.diverged:
        notes.append(
            "An effect that runs to infinity was held before it had ceased to gain, so the "
            "log-likelihood may fall short of its limit, usually by less than 1."
        )
    maxima = solution.multistart.maxima if solution.multistart else []
    optima = [[one.value, one.starts, *coordinates.named(one.position)] for one in maxima]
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
    )
    open_ = undetermined(coordinates.jacobian, root, errors, objective.mean_weight)
    return Fit(output, solution, open_)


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
    fixed = [values is not None and len(values) == 1 for values in plan.candidates]
    path = np.array([[*row.lambdas, *row[1:]] for row in solution.path], dtype=float)
    return Smoothing(
        penalty.lambdas,
        edf,
        tuple("fixed" if own else plan.criterion for own in fixed),
        path.reshape(len(path), len(penalty.lambdas) + 4),
        tuple(spreads),
        tuple(solution.variances.get(j, Variance()) for j in spec.variances),
        (),
    )
