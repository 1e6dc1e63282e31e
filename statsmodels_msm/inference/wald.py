"""Wald statistics from a root of the covariance, whatever the parameters' units."""

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm._messages import require_level
from statsmodels_msm.fitting.record import FitRecord
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.specification.specification import Specification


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

    @property
    def pvalue(self) -> float:
        """The upper tail."""
        return float(special.chdtrc(self.df, self.statistic)) if self.df else np.nan


class Coefficients(NamedTuple):
    """Each parameter's test and interval. A fixed or unidentified one has no z."""

    error: Floats
    z: Floats
    pvalue: Floats
    lower: Floats
    upper: Floats


def coefficients(fit: FitRecord, alpha: float = 0.05) -> Coefficients:
    """Test each parameter against zero, and give it an interval."""
    require_level(alpha)
    error = fit.errors
    z, reach = fit.params / np.where(error > 0, error, np.nan), special.ndtri(1 - alpha / 2) * error
    return Coefficients(
        error, z, 2 * special.ndtr(-np.abs(z)), fit.params - reach, fit.params + reach
    )


def contrasts(rows: Floats, root: Floats, k_determined: int) -> Contrasts:
    """Apply rows to a root whose columns from `k_determined` on are flat directions."""
    product = rows @ root
    error = np.linalg.norm(product, axis=1)
    fixed = error <= 1e-13 * (np.abs(rows) @ np.linalg.norm(root, axis=1))
    product[fixed] = 0
    open_ = np.linalg.norm(product[:, k_determined:], axis=1) > 0.9 * error
    return Contrasts(product, fixed, open_)


def fitted_contrasts(rows: Floats, fit: FitRecord) -> Contrasts:
    """Apply rows to a fit's own covariance."""
    return contrasts(rows, fit.full_root, fit.root.shape[1])


def joint_test(gap: Floats, tested: Contrasts) -> ChiSquare:
    """Test that the gaps are zero, counting only the restrictions that are free."""
    if tested.undetermined.any() or tested.fixed.all():
        return ChiSquare(np.nan, int(np.sum(~tested.fixed)))
    free = ~tested.fixed
    error = tested.error[free]
    left, sizes, _ = np.linalg.svd(tested.root[free] / error[:, None], full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    scores = (gap[free] / error) @ left[:, kept] / sizes[kept]
    return ChiSquare(float(scores @ scores), int(kept.sum()))


def smooth_test(spec: Specification, fit: FitRecord, j: int) -> ChiSquare:
    """Test that a smooth is zero, on as many components as it has edf (after Wood, 2013)."""
    params = list(spec.smooth_terms[j].params)
    values, vectors = np.linalg.eigh(fit.smoothing.grams[j])
    to_curve = (vectors * np.sqrt(np.maximum(values, 0))).T
    left, sizes, _ = np.linalg.svd(to_curve @ fit.root[params], full_matrices=False)
    available = int(np.sum(sizes > 1e-9 * sizes.max(initial=0)))
    rank = min(max(int(np.ceil(fit.smoothing.edf[j] - 0.05)), 1), available)
    if fit.undetermined[params].any() or not rank:
        return ChiSquare(np.nan, rank)
    scores = (to_curve @ fit.params[params]) @ left[:, :rank] / sizes[:rank]
    return ChiSquare(float(scores @ scores), rank)
