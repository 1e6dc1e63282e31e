"""AIC and REML as functions of lambda: exactly at a fit, and nearly so around it.

Around a fit the log-likelihood is close to quadratic, which gives the criterion at
any other lambdas for the price of a matrix inverse. The search explores on that
forecast, and checks each promising place with a real fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmodels_msm.estimation.objective import Objective, Penalty, ridge_inverse
from statsmodels_msm.estimation.scoring import Optimum
from statsmodels_msm.numerics.arrays import Floats


def effective_df(outer: Floats, penalty: Penalty, unit: float) -> float:
    """Return trace(M (M + J)^-1), counting 1 for each unpenalised direction."""
    if not penalty.lambdas.size:
        return float(penalty.size)
    spent = penalty.spent(ridge_inverse(outer + penalty.matrix, unit))
    return float(penalty.size - spent.sum())


@dataclass(frozen=True)
class Trial:
    """A fit at some lambdas, judged by 'aic' or 'reml'."""

    objective: Objective
    optimum: Optimum
    criterion: str

    @property
    def lambdas(self) -> Floats:
        """The lambdas of the fit."""
        return self.optimum.penalty.lambdas

    @cached_property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return effective_df(self.optimum.point.outer, self.optimum.penalty, self.objective.unit)

    @cached_property
    def aic(self) -> float:
        """The paper's AIC."""
        return -2 * self.optimum.value + 2 * self.edf

    @cached_property
    def value(self) -> float:
        """The criterion, to be made small."""
        if self.criterion == "aic":
            return self.aic
        return -2 * self.optimum.value + self._log_determinants(self.optimum.penalty)

    @cached_property
    def information(self) -> Floats:
        """The observed information, with any negative curvature taken as none."""
        information = self.objective.information(self.optimum.point.position)
        values, vectors = np.linalg.eigh(np.nan_to_num(information))
        return (vectors * np.maximum(values, 1e-7 * self.objective.unit)) @ vectors.T

    def forecast(self, lambdas: Floats) -> float:
        """Estimate the criterion at other lambdas, without fitting."""
        point, penalty = self.optimum.point, self.objective.penalty(lambdas)
        gradient = point.score - penalty.gradient(point.position)
        step = np.linalg.solve(self.information + penalty.matrix, gradient)
        loglike = point.loglike + step @ (point.score - self.information @ step / 2)
        deviance = -2 * (loglike - penalty.value(point.position + step))
        if self.criterion == "reml":
            return float(deviance + self._log_determinants(penalty))
        edf = effective_df(point.outer, penalty, self.objective.unit)
        # M moves with the fit too. That is known to first order, so trusted only so far.
        drift = 0.5 * np.tanh(self._edf_slope @ step / 0.5)
        return float(deviance + 2 * (edf + drift))

    @cached_property
    def _edf_slope(self) -> Floats:
        point, matrix = self.optimum.point, self.optimum.penalty.matrix
        inverse = ridge_inverse(point.outer + matrix, 1e4 * self.objective.unit)
        slope = self.objective.outer_slope(point.position, inverse @ matrix @ inverse)
        return np.nan_to_num(slope)

    def _log_determinants(self, penalty: Penalty) -> float:
        """Return log|H + J| - log|J|, the latter over the penalised directions."""
        total = np.linalg.slogdet(self.information + penalty.matrix)[1]
        weights = np.repeat(penalty.strengths, [len(d.matrix) for d in penalty.differences])
        used = self._penalised_rows
        if len(used) == used.shape[1]:  # the usual case: no two penalties overlap
            return float(total - np.log(weights[weights > 0]).sum())
        return float(total - np.linalg.slogdet((used.T * weights) @ used)[1])

    @cached_property
    def _penalised_rows(self) -> Floats:
        """An orthonormal basis of the values that the stacked differences can take."""
        roots = [d.matrix for d in self.optimum.penalty.differences]
        left, sizes, _ = np.linalg.svd(np.vstack(roots), full_matrices=False)
        return np.asarray(left[:, sizes > 1e-10 * sizes.max(initial=0)])
