"""AIC and REML with random effects, which are integrated out by Laplace's method."""

from functools import cached_property

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, among
from statsmodels_msm.optimisation.criteria import NEARBY, LambdaFit
from statsmodels_msm.optimisation.penalty import Penalty


def integration_cost(information: Symmetric, penalty: Penalty) -> float:
    """Return what integrating the effects out adds to -2 times the penalised log-likelihood.

    That is log|H + J| - log|J|, both among the effects alone.
    """
    precision = penalty.ridge_diagonal
    parts = among(information + penalty.matrix, precision > 0).eliminated
    total = np.linalg.slogdet(parts.schur)[1] + np.log(parts.sizes).sum()
    return float(total - np.log(precision[precision > 0]).sum())


class MarginalFit(LambdaFit):
    """A fit at some lambdas, of which some are the precisions of random effects."""

    @cached_property
    def information(self) -> Symmetric:
        """The observed information."""
        return self.objective.information(self.optimum.point.position)

    @property
    def integration_cost(self) -> float:
        """What integrating the effects out adds to -2 times the penalised log-likelihood."""
        return integration_cost(self.information, self.optimum.penalty)

    def _complexity(self, penalty: Penalty) -> float:
        """Count one parameter for each variance, in place of the edf of its effects."""
        spent = penalty.spent(self.optimum.point.outer, self.objective.mean_weight)
        effects = sum(len(ridge.places) - spent[j] for j, ridge in penalty.ridges.items())
        df = penalty.size - spent.sum() - effects + len(penalty.ridges)
        return integration_cost(self.information, penalty) + 2 * float(df)

    def forecast(self, lambdas: Floats, j: int, candidates: Floats) -> Floats:
        """Interpolate, since neither a variance's matrix nor the marginal AIC has a short cut."""
        if j in self.optimum.penalty.ridges:  # which has no other dip far away
            return self._interpolated(lambdas, j, candidates, NEARBY)
        if self.criterion == "aic":
            return self._interpolated(lambdas, j, candidates)
        return super().forecast(lambdas, j, candidates)
