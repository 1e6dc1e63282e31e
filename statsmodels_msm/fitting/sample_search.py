"""A large study's search for lambdas, made on a corrected sample and confirmed on the whole."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from statsmodels_msm.fitting.options import Plan
from statsmodels_msm.fitting.problem import Problem
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.on_mesh import LEG, maximise_on_mesh
from statsmodels_msm.optimisation.scoring import Optimum, maximise
from statsmodels_msm.optimisation.smoothing import PathRow, Search
from statsmodels_msm.optimisation.stand_in import StandIn, UnboundedError

_SAMPLE = 7_500  # terms: it only has to show how the curvature changes
_APPROACH = 2  # iterations on the whole, after which a stand-in can go the rest of the way
_ANCHOR_TOL = 1.0  # standard errors: new lambdas will move the estimates by more
_AGREED = 0.01  # about what is lost in the criterion, by choosing on the stand-in
_MOST_STAND_INS = 3  # if so many miss, the likelihood is far from quadratic


def search_on_sample(
    problem: Problem, plan: Plan, start: Optimum, new_search: Callable[[], Search]
) -> tuple[Optimum, bool]:
    """Return how far the whole has been brought, and whether it agrees with the chosen lambdas."""
    if not (sample := problem.sample(_SAMPLE)):
        return start, False
    parametrisation, settings = problem.parametrisation, plan.settings
    mean_weight = parametrisation.mean_weight
    leg = replace(settings, maxiter=min(settings.maxiter, LEG))
    found = maximise(start, replace(leg, maxiter=min(leg.maxiter, _APPROACH), tol=_ANCHOR_TOL))
    for _ in range(_MOST_STAND_INS):
        whole = found.objective
        stand_in = StandIn.of(whole, found.point, sample)
        curvature = whole.information(found.point.position)
        try:
            first = maximise(replace(found, objective=stand_in, curvature=curvature), leg.rough)
            if not first.converged or first.k_flat(mean_weight):
                break
            search = new_search()
            best = search.run(parametrisation.lambda_fit(first, plan.smoothing.criterion))
        except UnboundedError:
            break
        penalty, position = best.optimum.penalty, best.optimum.point.position
        at_best = Optimum(whole, penalty, whole.at(position, False), best.information)
        at_best = replace(at_best, iterations=max(found.iterations, 1))
        found = maximise_on_mesh(at_best, settings.rough)
        # Lambdas depend only on what they penalise, so the gap is measured by the penalty.
        gap = found.point.position - position
        agrees = gap @ (penalty.matrix @ gap) < _AGREED * mean_weight
        if agrees and found.converged and search.finished:
            return found, True
    return found, False


def levelled(path: list[PathRow], chosen: LambdaFit) -> list[PathRow]:
    """Move a stand-in's path by as much as its AIC missed the true one at the chosen lambdas."""
    own = next(row for row in path if np.array_equal(row.lambdas, chosen.lambdas))
    shift = chosen.aic - own.aic
    moved = [row._replace(aic=row.aic + shift, criterion=row.criterion + shift) for row in path]
    return [
        new._replace(edf=chosen.edf) if old is own else new
        for old, new in zip(path, moved, strict=True)
    ]
