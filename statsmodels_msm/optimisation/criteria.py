"""AIC and REML as functions of lambda: exactly at a fit, and nearly so around it.

Around a fit the log-likelihood is close to quadratic, which gives the criterion at
every other value of one lambda for the price of one linear solve. The search explores on that
forecast, and checks each promising place with a real fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import Akima1DInterpolator, PchipInterpolator

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, log_determinant, solve
from statsmodels_msm.numerics.likelihood import SecondOrder
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.objective import Objective, Penalty, ridged
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise


@dataclass(frozen=True)
class LambdaFit:
    """A fit at some lambdas, judged by 'aic' or 'reml'."""

    optimum: Optimum
    criterion: str

    @property
    def objective(self) -> Objective:
        """What was maximised."""
        return self.optimum.objective

    @property
    def lambdas(self) -> Floats:
        """The lambdas of the fit."""
        return self.optimum.penalty.lambdas

    @cached_property
    def edf(self) -> float:
        """The effective degrees of freedom."""
        return self._edf_under(self.optimum.penalty)

    def _edf_under(self, penalty: Penalty) -> float:
        """Return trace(M (M + J)^-1), counting 1 for each unpenalised direction."""
        if not penalty.lambdas.size and not penalty.prior:
            return float(penalty.size)
        spent = penalty.spent(self.optimum.point.outer, self.objective.mean_weight)
        return float(penalty.size - spent.sum())

    @cached_property
    def aic(self) -> float:
        """The paper's AIC."""
        return -2 * self.optimum.value + self._complexity(self.optimum.penalty)

    @property
    def integration_cost(self) -> float:
        """What integrating parameters out adds to -2 times the penalised log-likelihood."""
        return 0.0

    def _complexity(self, penalty: Penalty) -> float:
        """Return what the AIC adds to -2 times the penalised log-likelihood."""
        return 2 * self._edf_under(penalty)

    @cached_property
    def value(self) -> float:
        """The criterion, to be made small."""
        if self.criterion == "aic":
            return self.aic
        return -2 * self.optimum.value + self._log_determinants(self.optimum.penalty)

    @cached_property
    def information(self) -> Symmetric:
        """The observed information, with any negative curvature taken as none."""
        values, vectors = eigh(np.nan_to_num(self._second_order.information))
        return (vectors * np.maximum(values, 1e-7 * self.objective.mean_weight)) @ vectors.T

    @cached_property
    def _second_order(self) -> SecondOrder:
        """The information and, under AIC, the slope of the edf as the estimates move."""
        point, penalty = self.optimum.point, self.optimum.penalty
        if self.criterion == "reml":
            return SecondOrder(self.objective.information(point.position), 0 * point.position)
        inverse = np.linalg.inv(ridged(point.outer, penalty, 1e4 * self.objective.mean_weight))
        return self.objective.second_order(point.position, inverse @ penalty.matrix @ inverse)

    def refit(self, lambdas: Floats, settings: Settings, curvature: Symmetric) -> "LambdaFit":
        """Fit at other lambdas, from here and on this mesh."""
        start = replace(self.optimum, penalty=self.objective.penalty(lambdas), curvature=curvature)
        return replace(self, optimum=maximise(start, settings))

    def describe(self) -> str:
        """Write a line of progress."""
        shown = ", ".join(f"{value:.3g}" for value in self.lambdas)
        return f"Lambda {shown}: {self.criterion.upper()} {self.value:.3f}"

    def forecast(self, lambdas: Floats, j: int, candidates: Floats) -> Floats:
        """Estimate how the criterion changes if lambda j takes each value, without fitting.

        Raising a lambda adds a matrix of low rank, so all follows from the lowest value.
        """
        if j in self.objective.coordinates.without_short_cut:
            return self._interpolated(lambdas, j, candidates)
        strengths = self._strengths(lambdas, j, candidates)
        lowest = with_one(lambdas, j, strengths.min())
        point = self.optimum.point
        penalty = self.objective.penalty(lowest)
        difference = penalty.differences[j]
        added = (strengths - strengths.min())[:, None]
        gradient = point.score - penalty.gradient(point.position)
        right = np.column_stack([gradient, difference.matrix.T])
        solved = solve(self.information + penalty.matrix, right)
        step = solved[:, 0]
        sizes, axes = _spectrum(difference.matrix @ solved[:, 1:])
        rough = difference(point.position + step) @ axes
        given_up = added * rough / (1 + added * sizes)
        values = given_up @ rough
        if self.criterion == "reml":
            rank = self.objective.coordinates.ranks[j]
            values += np.log1p(added * sizes).sum(axis=1) - rank * np.log(strengths)
        else:
            slope = np.nan_to_num(self._second_order.outer_slope)
            drift = slope @ step - given_up @ (slope @ solved[:, 1:] @ axes)
            # M moves with the fit too. That is known to first order, so trusted only so far.
            values += np.tanh(2 * drift) - 2 * self._edf_lost(penalty, j, added)
        return np.asarray(values[1:] - values[0])

    def _strengths(self, lambdas: Floats, j: int, candidates: Floats) -> Floats:
        return np.minimum(np.append(lambdas[j], candidates), self.objective.ceilings[j])

    def _interpolated(self, lambdas: Floats, j: int, candidates: Floats) -> Floats:
        """Do the same from a few values."""
        point = self.optimum.point
        logs = np.log10(self._strengths(lambdas, j, candidates))
        reaches = self.objective.coordinates.penalised(j).reaches
        near = logs[0] + np.outer([-1, 1], reaches).ravel()
        near = near[(near > logs.min()) & (near < logs.max())]
        places = np.unique([logs[0], *near, logs.min(), logs.max()])
        added = self._log_determinants if self.criterion == "reml" else self._complexity
        values = []
        for place in places:
            penalty = self.objective.penalty(with_one(lambdas, j, 10**place))
            gradient = point.score - penalty.gradient(point.position)
            gain = gradient @ solve(self.information + penalty.matrix, gradient)
            values.append(2 * penalty.value(point.position) - gain + added(penalty))
        if len(places) < 2:
            return np.zeros(len(logs) - 1)
        curve = Akima1DInterpolator if len(places) > 4 else PchipInterpolator
        found = curve(places, values)(logs)
        return np.asarray(found[1:] - found[0])

    def _edf_lost(self, penalty: Penalty, j: int, added: Floats) -> Floats:
        """Return how far the edf falls as lambda j grows, while M stays."""
        rows, outer = penalty.differences[j].matrix, self.optimum.point.outer
        solved = solve(ridged(outer, penalty, self.objective.mean_weight), rows.T)
        sizes, axes = _spectrum(rows @ solved)
        solved = solved @ axes
        return added / (1 + added * sizes) @ np.sum(solved * (outer @ solved), axis=0)

    def _log_determinants(self, penalty: Penalty) -> float:
        """Return log|H + J| - log|J|, the latter over the penalised directions."""
        total = log_determinant(self.information + penalty.matrix)
        return float(total - self.objective.coordinates.log_penalty(penalty.strengths))


def with_one(values: Floats, j: int, value: float) -> Floats:
    """Return the values with one of them changed."""
    return np.where(np.arange(len(values)) == j, value, values)


def _spectrum(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues and vectors of what would be positive but for rounding."""
    values, vectors = eigh(matrix)
    return np.maximum(values, 0), vectors
