"""The posterior of the coefficients, averaged over each lambda in turn.

The likelihood is taken as quadratic, so nothing is refitted. The prior is uniform on the cube of
the edf that the lambda controls, which has no unit, and changes little with the size of the basis.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import solve
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.covariance import Covariance, symmetric_power
from statsmodels_msm.optimisation.criteria import LambdaFit, with_one

_POWER = 3  # of the edf. Lower ones cover a curved truth too seldom
_STEP = 0.25  # in log lambda, while the posterior is sought
_BELOW, _ABOVE = 1e-8, 1e4  # times the lambda that matches the data: the posterior lies within
_MODEST = 1e-3  # likewise: about where it acts on half of a usual basis
# Of M, in place of less information: a slope with no curvature would promise gains without end.
_LEAST_SHARE = 0.5
_NODES = 60  # across that posterior, once it is found
_NEGLIGIBLE = 20.0  # a fall in its log


class _Averaged(NamedTuple):
    """What averaging does to the position and to its covariance.

    Variance is lost in proportion, since a sandwich may have less to lose than the model has.
    """

    shift: Floats
    gain: Floats  # a root of what is added
    narrowed: Floats  # (axes, coordinates): the share of each axis's spread that is lost
    follow: Floats  # (coordinates, axes)


def unconditional(found: Covariance, fit: LambdaFit, chosen: list[int]) -> Covariance:
    """Average over each of these lambdas with the others held, and add up the changes.

    The last column of the new root is the shift of the mean. So the root is that of the spread
    about the estimates, and draws take that column whole.
    """
    each = [_OneLambda(fit, j).averaged() for j in chosen]
    onto_flat = np.linalg.pinv(found.flat)

    def held(changes: Floats) -> Floats:
        """Keep flat directions where the fit left them."""
        return changes - found.flat @ (onto_flat @ changes)

    shift = held(np.sum([one.shift for one in each], axis=0))
    gain = held(np.hstack([one.gain for one in each]))

    def widened(root: Floats) -> Floats:
        for one in each:
            root = root - held(one.follow) @ (one.narrowed @ root)
        both = np.hstack([root, gain])
        return np.column_stack([symmetric_power(both @ both.T, 0.5), shift])

    bread = None if found.bread is None else widened(found.bread)
    return found._replace(root=widened(found.root), bread=bread)


class _OneLambda:
    """The values that one lambda penalises, along axes in which they are independent.

    The other coordinates follow them. An axis has the precision `others + lambda`.
    """

    def __init__(self, fit: LambdaFit, j: int) -> None:
        objective, point = fit.objective, fit.optimum.point
        self.fit = fit
        self.j = j
        penalised = objective.coordinates.penalised(j)
        values = penalised.written_out(len(point.position))
        self.fitted = fit.optimum.penalty.strengths[j]
        self.matched = max(penalised.pull(point.outer), _BELOW * objective.mean_weight)
        # Beside a vast lambda, the data's part of a precision would have no digits left.
        low = min(self.fitted, _MODEST * self.matched) or _MODEST * self.matched
        penalty = objective.penalty(with_one(fit.lambdas, j, low))
        covariances = solve(fit.information + penalty.matrix, values.matrix.T)
        variances, axes = eigh(values.matrix @ covariances)
        free = np.abs(variances) > 1e-12 * np.abs(variances).max()
        self.follow = covariances @ axes[:, free] / variances[free]
        self.rough = values(point.position) @ axes[:, free]
        self.readings = axes[:, free].T @ values.matrix
        observed, by_scores = (
            np.sum(self.follow * (curvature @ self.follow), axis=0)
            for curvature in (fit.information, point.outer)
        )
        self.of_data = np.maximum(observed, _LEAST_SHARE * by_scores)
        self.others = np.maximum(1 / variances[free] - low - observed, 0) + self.of_data
        self.pulls = (self.others + self.fitted) * self.rough

    def averaged(self) -> _Averaged:
        logs = np.log(self.matched) + np.arange(np.log(_BELOW), np.log(_ABOVE), _STEP)
        density = self._log_posterior(np.exp(logs))
        held = logs[density >= density.max() - _NEGLIGIBLE]
        lambdas = np.exp(np.linspace(held[0] - _STEP, held[-1] + _STEP, _NODES))
        weights = softmax(self._log_posterior(lambdas))
        variances = 1 / (self.others + lambdas[:, None])
        mean = weights @ variances
        moves = (variances - mean) * self.pulls @ self.follow.T
        known = 1 / (self.others + self.fitted)
        wider = mean > known
        gains = self.follow[:, wider] * np.sqrt((mean - known)[wider])
        lost = 1 - np.sqrt(mean / known)
        return _Averaged(
            shift=self.follow @ (mean * self.pulls - self.rough),
            gain=np.hstack([gains, moves.T * np.sqrt(weights)]),
            narrowed=(lost[:, None] * self.readings)[~wider],
            follow=self.follow[:, ~wider],
        )

    def _log_posterior(self, lambdas: Floats) -> Floats:
        """Return the log density of log lambda, but for a constant."""
        variances = 1 / (self.others + lambdas[:, None])
        reml = -np.log(variances).sum(axis=1) - variances @ self.pulls**2
        reml -= self._log_penalty(lambdas)
        edf = variances @ self.of_data
        fall = lambdas * (variances**2 @ self.of_data)
        return np.asarray(-reml / 2 + np.log(edf ** (_POWER - 1) * fall + 1e-300))

    def _log_penalty(self, lambdas: Floats) -> Floats:
        """Return log|J|, but for a constant. A tensor's other lambda penalises the same values."""
        coordinates = self.fit.objective.coordinates
        if self.j not in coordinates.overlapping:
            return len(self.others) * np.log(lambdas)
        strengths = (with_one(self.fit.optimum.penalty.strengths, self.j, one) for one in lambdas)
        return np.array(list(map(coordinates.log_penalty, strengths)))
