"""The variances of random effects, which are integrated out of AIC and REML by Laplace's method.

The search's forecasts hold the information fixed. With many small levels its change moves the
minimum, so a last stage takes differences of real fits.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from statsmodels_msm.fitting.output import Variance
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import Symmetric, among
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.optimisation.objective import Penalty
from statsmodels_msm.optimisation.scoring import Settings
from statsmodels_msm.optimisation.smoothing import PathRow, Search

_STEP = 0.15  # in log lambda: long enough that the noise of the refits does not spoil a difference
_LONGEST = 1.5  # of a Newton step, since the criterion levels off towards no variance
_GAIN = 1e-3  # a smaller fall of the criterion is not worth the fits that it takes
_MOST_ROUNDS = 12  # with the longest steps, these cross the whole range of a variance
_WELL_KNOWN = 0.3  # the standard error of log sd, above which its profile is far from quadratic
_FAR_OUT = 11.0  # a rise of the criterion that no interval reaches
_NO_VARIANCE = 1e9  # times lambda's natural unit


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
        """Interpolate, since the marginal AIC has no short cut."""
        if self.criterion == "aic":
            return self._interpolated(lambdas, j, candidates)
        return super().forecast(lambdas, j, candidates)


@dataclass
class VarianceSearch:
    """Newton's method on the logs of some lambdas. Its best fit joins the path."""

    chosen: list[int]
    related: list[tuple[int, int]]  # the pairs whose effects meet in some hazard
    search: Search  # which came before

    def run(self, best: LambdaFit) -> tuple[LambdaFit, dict[int, Variance]]:
        """Return the best fit, and what is known of each variance."""
        found = {}
        first = best
        for _ in range(3):
            best, errors = self._descend(best)
            lowest = best
            for j in self.chosen:
                vast = max(_NO_VARIANCE * self.search.scales[j], best.lambdas[j])
                none = self._at(best, {j: vast}, 0.03)
                weak = not errors.get(j, np.inf) < _WELL_KNOWN
                fits = [none, best, *self._profile(best, j)] if weak else []
                rises = sorted((one.lambdas[j] ** -0.5, one.value - best.value) for one in fits)
                error = np.nan if weak else errors[j]
                found[j] = Variance(error, np.reshape(rises, (-1, 2)), none.value - best.value)
                lowest = min([lowest, none, *fits], key=lambda one: one.value)
            if lowest.value > best.value - 10 * _GAIN:
                break
            best = lowest
        if best is not first:  # which has M already
            point = best.objective.at(best.optimum.point.position)
            best = replace(best, optimum=replace(best.optimum, point=point))
            self.search.path.append(PathRow.of(best))
        return best, found

    def _at(self, best: LambdaFit, changes: dict[int, float], tol: float = 1e-3) -> LambdaFit:
        lambdas = best.lambdas.copy()
        lambdas[list(changes)] = list(changes.values())
        maxiter, report = self.search.settings.maxiter, self.search.settings.report
        trial = best.refit(lambdas, Settings(maxiter, tol, with_outer=False), best.information)
        if report:
            report(trial.describe())
        return trial

    def _moved(self, best: LambdaFit, steps: dict[int, float]) -> LambdaFit:
        return self._at(best, {j: best.lambdas[j] * np.exp(step) for j, step in steps.items()})

    def _descend(self, best: LambdaFit) -> tuple[LambdaFit, dict[int, float]]:
        """Return the minimum, and the standard errors of log sd there."""
        errors: dict[int, float] = {}
        for _ in range(_MOST_ROUNDS):
            inside = [j for j in self.chosen if best.lambdas[j] < 1e5 * self.search.scales[j]]
            if not inside:
                return best, {}
            slope, bend = self._derivatives(best, inside)
            values, vectors = np.linalg.eigh(bend)
            inverse = (vectors / np.maximum(np.abs(values), 1e-6)) @ vectors.T
            errors = dict(zip(inside, np.sqrt(inverse.diagonal() / 2), strict=True))
            step = np.clip(-inverse @ slope, -_LONGEST, _LONGEST)
            if -step @ slope / 2 < _GAIN:
                break
            for share in (1, 0.3):
                trial = self._moved(best, dict(zip(inside, share * step, strict=True)))
                if trial.optimum.converged and trial.value < best.value:
                    best = trial
                    break
            if best is not trial or np.abs(step).max() < _STEP / 3:
                break
        return best, errors

    def _derivatives(self, best: LambdaFit, inside: list[int]) -> tuple[Floats, Floats]:
        up, down = (
            np.array([self._moved(best, {j: step}).value - best.value for j in inside])
            for step in (_STEP, -_STEP)
        )
        bend = np.diag(up + down)
        for (a, one), (b, other) in combinations(enumerate(inside), 2):
            if (one, other) in self.related:
                both = self._moved(best, {one: _STEP, other: _STEP}).value - best.value
                bend[a, b] = bend[b, a] = both - up[a] - up[b]
        return (up - down) / (2 * _STEP), bend / _STEP**2

    def _profile(self, best: LambdaFit, j: int) -> list[LambdaFit]:
        """Fit at smaller standard deviations, and at larger ones until they are ruled out."""
        sd, unit = best.lambdas[j] ** -0.5, self.search.scales[j] ** -0.5
        shares = (0.35, 0.7) if sd > 0.01 * unit else ()
        fits = [self._at(best, {j: (share * sd) ** -2}) for share in shares]
        last = best
        sd = max(sd, 0.03 * unit)
        while last.value < best.value + _FAR_OUT and sd < 30 * unit:
            sd *= 1.4
            last = self._at(last, {j: sd**-2})
            fits.append(last)
        return fits
