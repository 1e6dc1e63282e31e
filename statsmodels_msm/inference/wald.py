"""Wald statistics from a root of the covariance, whatever the parameters' units."""

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm._messages import require_level
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.student import t_quantile
from statsmodels_msm.specification.specification import Specification

_ROUNDING = 1e-13  # of the errors that a contrast sums: what is left of them when they cancel
_MAINLY_FLAT = 0.9  # of a contrast's error, owed to flat directions, for it to be undetermined
_NO_GAIN = 1e-3  # in REML's criterion: a variance that gains less is zero, as far as a search tells
_BARELY_MORE = 0.05  # edf above a whole number that earn no further component
_LIBERAL = 0.1  # the true size of a 5% test, beyond which it is warned of
LEAST_SIZE = 1e-9  # of the largest singular value of a root: less is rounding
_LEAST_VARIANCE = 1e-14  # of the largest eigenvalue of a covariance, likewise


class Contrasts(NamedTuple):
    """Linear functions of the parameters: their root, and which cannot be tested."""

    root: Floats
    fixed: Bools
    undetermined: Bools

    @property
    def error(self) -> Floats:
        """The standard errors: zero if fixed, and NaN if undetermined."""
        return np.where(self.undetermined, np.nan, np.linalg.norm(self.root, axis=1))


class ChiSquare(NamedTuple):
    """A test statistic and its degrees of freedom."""

    statistic: float
    df: int
    halved: bool = False  # as for a variance of zero, which half of all estimates would be
    unsupported: bool = False  # whether the sampling design is too small to give a statistic
    adjusted: bool = False  # whether its F is Hotelling's, which holds its size in a small design

    def as_f(self, t_df: float) -> tuple[float, float]:
        """Return the F statistic, and its denominator's degrees of freedom."""
        left = t_df - self.df + 1 if self.adjusted else t_df
        return (self.statistic / self.df * (left / t_df) if self.df else np.nan), left

    def pvalue(self, t_df: float | None = None) -> float:
        """Return the upper tail: of a chi-square, or of F with this denominator."""
        if not self.df:
            return np.nan
        if self.halved:
            tail = float(special.chdtrc(1, self.statistic))
            return 1.0 if self.statistic < _NO_GAIN else tail / 2
        if t_df is None:
            return float(special.chdtrc(self.df, self.statistic))
        statistic, left = self.as_f(t_df)
        return float(special.fdtrc(self.df, left, statistic))

    def caution(self, what: str, design_df: float) -> str | None:
        """Say if a design is so small for this test that its plain F rejects far too often."""
        if np.isinf(design_df) or self.adjusted or np.isnan(self.statistic):
            return None
        safer = self._replace(adjusted=True)
        critical = self.df * special.fdtri(self.df, design_df, 0.95)
        size = safer._replace(statistic=critical).pvalue(design_df)
        if not size > _LIBERAL:
            return None
        return (
            f"With {self.df} restrictions on the design's {design_df:g} degrees of freedom, the 5% "
            f"test of {what} rejects {size:.0%} of true hypotheses, or more. Korn and Graubard's "
            f"adjusted F gives p = {safer.pvalue(design_df):.3g}. Report that, or use "
            "compare_lr_test()."
        )


class Coefficients(NamedTuple):
    """Each parameter's test and interval. A fixed or unidentified one has no z."""

    error: Floats
    z: Floats
    pvalue: Floats
    lower: Floats
    upper: Floats


def critical_value(alpha: float, t_df: float | None) -> float:
    """Return an interval's reach in standard errors: normal, or by t on so many degrees."""
    require_level(alpha)
    return t_quantile(1 - alpha / 2, np.inf if t_df is None else t_df)


def coefficients(fit: FitOutput, alpha: float, t_df: float | None) -> Coefficients:
    """Test each parameter against zero, and give it an interval."""
    error = fit.errors
    z = fit.params / np.where(error > 0, error, np.nan)
    reach = critical_value(alpha, t_df) * error
    tail = special.ndtr(-np.abs(z)) if t_df is None else special.stdtr(t_df, -np.abs(z))
    return Coefficients(error, z, 2 * tail, fit.params - reach, fit.params + reach)


def standard_deviations(spec: Specification, fit: FitOutput, alpha: float) -> dict[int, Floats]:
    """Return each random term's standard deviation and its limits, by its lambda's position."""
    reach = critical_value(alpha, None)
    found = {}
    for at, variance in zip(spec.variances, fit.smoothing.variances, strict=True):
        sd = fit.smoothing.lambdas[at] ** -0.5
        if len(variance.profile):  # as there is where log sd is too ill determined for Wald's
            values, rises = variance.profile.T
            roots = np.maximum.accumulate(np.sign(values - sd) * np.sqrt(np.maximum(rises, 0)))
            limits = np.interp([-reach, reach], roots, values, left=0, right=np.inf)
        else:
            limits = sd * np.exp(reach * variance.log_error * np.array([-1, 1]))
        found[at] = np.append(sd, limits)
    return found


def _contrasts(rows: Floats, root: Floats, k_determined: int) -> Contrasts:
    """Apply rows to a root whose columns from `k_determined` on are flat directions."""
    product = rows @ root
    error = np.linalg.norm(product, axis=1)
    fixed = error <= _ROUNDING * (np.abs(rows) @ np.linalg.norm(root, axis=1))
    product[fixed] = 0
    open_ = np.linalg.norm(product[:, k_determined:], axis=1) > _MAINLY_FLAT * error
    return Contrasts(product, fixed, open_)


def contrasts_under(rows: Floats, covariance: Floats) -> Contrasts:
    """Apply rows to a covariance that the user gave."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * axes * np.sqrt(np.where(sizes > _LEAST_VARIANCE, sizes, 0))
    return _contrasts(rows, root, len(root))


def fitted_contrasts(rows: Floats, fit: FitOutput) -> Contrasts:
    """Apply rows to a fit's own covariance."""
    return _contrasts(rows, fit.full_root, fit.root.shape[1])


def joint_test(gap: Floats, tested: Contrasts) -> ChiSquare:
    """Test that the gaps are zero, counting only the restrictions that are free."""
    if tested.undetermined.any() or tested.fixed.all():
        return ChiSquare(np.nan, int(np.sum(~tested.fixed)))
    free = ~tested.fixed
    error = tested.error[free]
    left, sizes, _ = np.linalg.svd(tested.root[free] / error[:, None], full_matrices=False)
    kept = sizes > LEAST_SIZE * sizes[0]
    scores = (gap[free] / error) @ left[:, kept] / sizes[kept]
    return ChiSquare(float(scores @ scores), int(kept.sum()))


def zero_test(rows: Floats, df: int, fit: FitOutput) -> ChiSquare:
    """Test that these functions, `df` of which are free, are zero. A sandwich may fall short."""
    test = joint_test(rows @ fit.params, fitted_contrasts(rows, fit))
    if fit.sampling.cannot_test(df, test.df):
        return ChiSquare(np.nan, df, unsupported=True)
    return ChiSquare(np.nan, df) if np.isnan(test.statistic) else test


def smooth_tests(spec: Specification, fit: FitOutput) -> dict[int, ChiSquare]:
    """Test that each smooth is zero. A variance is tested by the likelihood ratio of REML."""
    tests = {j: _curve_test(spec, fit, j) for j in spec.curves}
    for at, variance in zip(spec.variances, fit.smoothing.variances, strict=True):
        gain = float(np.maximum(variance.gain, 0))
        tests[spec.penalties[at].smooth] = ChiSquare(gain, 1, halved=True)
    return tests


def _curve_test(spec: Specification, fit: FitOutput, j: int) -> ChiSquare:
    """Test that a curve is zero, on as many components as it has edf (after Wood, 2013).

    They are the components that owe most to the data and least to the penalty. Those of
    largest variance would lie wherever there are no events.
    """
    params = list(spec.smooth_terms[j].params)
    smoothing = fit.smoothing
    if smoothing.spreads:
        values, axes = np.linalg.eigh(smoothing.spreads[j])
        sizes = np.sqrt(np.where(values > _LEAST_VARIANCE * values.max(), values, 0))
    else:
        axes, sizes, _ = np.linalg.svd(fit.root[params], full_matrices=False)
    free = sizes > LEAST_SIZE * sizes.max(initial=0)
    axes, sizes = axes[:, free], sizes[free]
    rank = min(max(int(np.ceil(smoothing.edf[j] - _BARELY_MORE)), 1), len(sizes))
    if fit.undetermined[params].any() or not rank:
        return ChiSquare(np.nan, rank)
    roots = [np.sqrt(smoothing.lambdas[at]) * spec.penalties[at].root for at in spec.lambdas_of(j)]
    least_penalised = np.linalg.svd(np.vstack(roots)[:, params] @ (axes * sizes))[2][::-1][:rank]
    rows = np.zeros((rank, len(fit.params)))
    rows[:, params] = least_penalised @ (axes / sizes).T
    return zero_test(rows, rank, fit)._replace(adjusted=fit.by_design is not None)
