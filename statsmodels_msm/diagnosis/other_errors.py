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
from statsmodels_msm.numerics.bordered import eliminate
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.objective import Objective

FAR_APART = 1.3  # the ratio of two standard errors
_FAITHFUL = 0.02  # an error in the log of that ratio which hardly changes its two printed digits
_SURE = 1.5  # times a stand-in's error, between a verdict and the threshold


def observed_errors(problem: PanelProblem, fit: FitOutput) -> Floats:
    """Return them from the first stand-in that leaves no doubt, or else exactly."""
    parametrisation = problem.parametrisation
    position = parametrisation.position(fit.params)
    compared = (fit.errors > 0) & (problem.spec.parameters.effect < 0)

    def errors_of(root: Floats) -> Floats:
        return np.asarray(np.linalg.norm(parametrisation.coordinates.jacobian @ root, axis=1))

    def gap(errors: Floats) -> float:
        return float(np.abs(np.log(errors / fit.errors))[compared].max(initial=0))

    for objective in _stand_ins(problem, fit):
        with np.errstate(all="ignore"):
            noise = gap(errors_of(_default_root(objective, position, fit)))
            if not _SURE * noise < np.log(FAR_APART):
                continue
            errors = errors_of(observed_root(objective, position, fit))
            if noise < _FAITHFUL or gap(errors) + _SURE * noise < np.log(FAR_APART):
                return errors
    return errors_of(observed_root(*problem.objective_at_fit(fit), fit))


def _stand_ins(problem: PanelProblem, fit: FitOutput) -> Iterator[Objective]:
    whole = problem.parametrisation.objective(problem.coarsest, fit.prior)
    if problem.parametrisation.suits_a_subsample and not fit.findings:
        for sample in problem.samples():
            yield replace(whole, likelihood=problem.part(sample).likelihood)
    if whole.likelihood.can_refine and not fit.findings:
        yield whole


def _default_root(objective: Objective, position: Floats, fit: FitOutput) -> Floats:
    """Return a root of the inverse of M + J. It is not finite if that is singular."""
    penalty = objective.penalty(fit.smoothing.lambdas)
    parts = eliminate(objective.at(position).outer + penalty.matrix)
    values, vectors = eigh(np.nan_to_num(parts.schur))
    return parts.root(vectors / np.sqrt(values))
