"""The standard errors of cov_type="oim", well enough to say whether the default ones differ much.

The information costs several passes, so a sample or the coarsest mesh stands in for the whole if
it reproduces the default errors, which are known.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.blas import one_blas_thread
from statsmodels_msm.numerics.bordered import Symmetric, eliminate
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.objective import Objective

FAR_APART = 1.3  # the ratio of two standard errors
_FAITHFUL = 0.02  # an error in the log of that ratio which hardly changes its two printed digits
_SURE = 1.5  # times a stand-in's error, between a verdict and the threshold


def errors_at_hand(problem: PanelProblem, fit: FitOutput, found: LambdaFit) -> Floats | None:
    """Return them if the choice of lambdas has left the information behind, as its curvature."""
    optimum = found.optimum
    chosen = set(fit.smoothing.chosen_by) - {"fixed"} and fit.method == "scoring"
    if not (chosen and fit.cov_type == "opg" and fit.converged and not fit.findings):
        return None
    errors = _errors(problem, optimum.curvature + optimum.penalty.matrix)
    return errors if np.isfinite(errors).all() else None


@one_blas_thread()
def observed_errors(problem: PanelProblem, fit: FitOutput) -> Floats:
    """Return them from the first stand-in that leaves no doubt, or else exactly."""
    position = problem.parametrisation.position(fit.params)
    compared = (fit.errors > 0) & (problem.spec.parameters.effect < 0)

    def gap(errors: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(np.abs(np.log(errors / fit.conditional_errors))[compared].max(initial=0))

    for objective in _stand_ins(problem, fit):
        penalty = objective.penalty(fit.smoothing.lambdas).matrix
        noise = gap(_errors(problem, objective.at(position).outer + penalty))
        if _SURE * noise < np.log(FAR_APART):
            errors = _errors(problem, objective.information(position) + penalty)
            close = gap(errors) + _SURE * noise < np.log(FAR_APART)
            if close or (noise < _FAITHFUL and np.isfinite(errors).all()):
                return errors
    return _of_root(problem, observed_root(*problem.objective_at_fit(fit), fit))


def _stand_ins(problem: PanelProblem, fit: FitOutput) -> Iterator[Objective]:
    whole = problem.parametrisation.objective(problem.coarsest, fit.prior)
    if problem.parametrisation.suits_a_subsample and not fit.findings:
        for sample in problem.samples():
            yield replace(whole, likelihood=problem.part(sample).likelihood)
    if whole.likelihood.can_refine and not fit.findings:
        yield whole


def _errors(problem: PanelProblem, curvature: Symmetric) -> Floats:
    """Return the errors that a curvature gives. They are not finite if it is singular."""
    with np.errstate(all="ignore"):
        parts = eliminate(curvature)
        values, vectors = eigh(np.nan_to_num(parts.schur))
        return _of_root(problem, parts.root(vectors / np.sqrt(values)))


def _of_root(problem: PanelProblem, root: Floats) -> Floats:
    return np.asarray(np.linalg.norm(problem.parametrisation.coordinates.jacobian @ root, axis=1))
