"""AIC and REML as functions of lambda: exactly at a fit, and nearly so around it.

Around a fit the log-likelihood is close to quadratic, which gives the criterion at
every other value of one lambda for the price of one linear solve. The search explores on that
forecast, and checks each promising place with a real fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.likelihood import SecondOrder
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.objective import Objective, Penalty, ridge_inverse, ridged
from statsmodels_msm.optimisation.scoring import Optimum


def effective_df(outer: Floats, penalty: Penalty, unit: float) -> float:
    """Return trace(M (M + J)^-1), counting 1 for each unpenalised direction."""
    if not penalty.lambdas.size:
        return float(penalty.size)
    spent = penalty.spent(ridge_inverse(outer, penalty, unit))
    return float(penalty.size - spent.sum())


@dataclass(frozen=True)
class LambdaFit:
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
        values, vectors = eigh(np.nan_to_num(self._second_order.information))
        return (vectors * np.maximum(values, 1e-7 * self.objective.unit)) @ vectors.T

    @cached_property
    def _second_order(self) -> SecondOrder:
        """The information and, under AIC, the slope of the edf as the estimates move."""
        point, penalty = self.optimum.point, self.optimum.penalty
        if self.criterion == "reml":
            return SecondOrder(self.objective.information(point.position), np.empty(0))
        inverse = ridge_inverse(point.outer, penalty, 1e4 * self.objective.unit)
        return self.objective.second_order(point.position, inverse @ penalty.matrix @ inverse)

    def forecast(self, lambdas: Floats, j: int, candidates: Floats) -> Floats:
        """Estimate how the criterion changes if lambda j takes each value, without fitting.

        Raising a lambda adds a matrix of low rank, so all follows from the lowest value.
        """
        strengths = np.minimum(np.append(lambdas[j], candidates), self.objective.ceilings[j])
        lowest = np.where(np.arange(len(lambdas)) == j, strengths.min(), lambdas)
        point, penalty = self.optimum.point, self.objective.penalty(lowest)
        difference, added = penalty.differences[j], (strengths - strengths.min())[:, None]
        gradient = point.score - penalty.gradient(point.position)
        solved = np.linalg.solve(
            self.information + penalty.matrix, np.column_stack([gradient, difference.matrix.T])
        )
        step, (sizes, axes) = solved[:, 0], _spectrum(difference.matrix @ solved[:, 1:])
        rough = difference(point.position + step) @ axes
        given_up = added * rough / (1 + added * sizes)
        values = given_up @ rough
        if self.criterion == "reml":
            values += np.log1p(added * sizes).sum(axis=1) - self._penalty_growth(penalty, j, added)
        else:
            slope = np.nan_to_num(self._second_order.outer_slope)
            drift = slope @ step - given_up @ (slope @ solved[:, 1:] @ axes)
            # M moves with the fit too. That is known to first order, so trusted only so far.
            values += np.tanh(2 * drift) - 2 * self._edf_lost(penalty, j, added)
        return np.asarray(values[1:] - values[0])

    def _edf_lost(self, penalty: Penalty, j: int, added: Floats) -> Floats:
        """Return how far the edf falls as lambda j grows, while M stays."""
        rows, outer = penalty.differences[j].matrix, self.optimum.point.outer
        solved = np.linalg.solve(ridged(outer, penalty, self.objective.unit), rows.T)
        sizes, axes = _spectrum(rows @ solved)
        solved = solved @ axes
        return added / (1 + added * sizes) @ np.sum(solved * (outer @ solved), axis=0)

    def _penalty_growth(self, penalty: Penalty, j: int, added: Floats) -> Floats:
        """Return how far log|J| rises as lambda j grows."""
        counts = [len(d.matrix) for d in penalty.differences]
        used = self.objective.coordinates.penalised_rows
        sizes = np.full(counts[j], 1 / penalty.strengths[j])
        if len(used) > used.shape[1]:
            weights = np.repeat(np.maximum(penalty.strengths, 1e-12), counts)
            own = used[sum(counts[:j]) :][: counts[j]]
            sizes = _spectrum(own @ np.linalg.solve((used.T * weights) @ used, own.T))[0]
        return np.asarray(np.log1p(added * sizes).sum(axis=1))

    def _log_determinants(self, penalty: Penalty) -> float:
        """Return log|H + J| - log|J|, the latter over the penalised directions."""
        total = np.linalg.slogdet(self.information + penalty.matrix)[1]
        weights = np.repeat(penalty.strengths, [len(d.matrix) for d in penalty.differences])
        used = self.objective.coordinates.penalised_rows
        if len(used) == used.shape[1]:  # the usual case: no two penalties overlap
            return float(total - np.log(weights[weights > 0]).sum())
        return float(total - np.linalg.slogdet((used.T * weights) @ used)[1])


def _spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and vectors of what would be positive but for rounding."""
    values, vectors = eigh(matrix)
    return np.maximum(values, 0), vectors
