"""Rao and Scott's correction of a likelihood ratio, for a survey's design."""

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import LEAST_SIZE, fitted_contrasts
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.student import rao_scott
from statsmodels_msm.specification.specification import Specification

_NO_EFFECT = 1e-8  # a design effect that is rounding


def rao_scott_test(
    ratio: float, df: float, rows: Floats, spec: Specification, fit: FitOutput
) -> tuple[float, float]:
    """Return a likelihood ratio for these restrictions over their mean effect, and its p-value."""
    if fitted_contrasts(rows, fit).undetermined.any():
        raise SpecificationError(
            "The hypothesis involves an unidentified parameter, whose design effect is unknown. "
            "Merge the levels that have no events, or give the parameter a `prior`. See diagnose()."
        )
    effects = design_effects(rows, int(np.ceil(df - 1e-6)), spec, fit)
    if effects.mean() < _NO_EFFECT:
        raise SpecificationError(fit.sampling.why_no_test("this hypothesis"))
    return ratio / float(effects.mean()), rao_scott(ratio, effects, df, fit.t_df)


def design_effects(rows: Floats, count: int, spec: Specification, fit: FitOutput) -> Floats:
    """Return the eigenvalues of these functions' covariance, over that for independent subjects.

    Under a penalty they are of the `count` combinations that owe the most to the data.
    """
    assert fit.by_design is not None
    bread = fit.by_design.bread
    rows = rows / np.linalg.norm(rows @ bread, axis=1, keepdims=True)
    left, sizes, right = np.linalg.svd(rows @ bread, full_matrices=False)
    kept = sizes > LEAST_SIZE * sizes[0]
    root = (left[:, kept] / sizes[kept]).T @ rows @ fit.by_design.root
    penalised = _penalty_root(spec, fit) @ bread @ right[kept].T
    shrinkage, axes = np.linalg.eigh(penalised.T @ penalised)
    root = (axes[:, :count] / np.sqrt(np.maximum(1 - shrinkage[:count], LEAST_SIZE))).T @ root
    return np.linalg.eigvalsh(root @ root.T).clip(0)


def _penalty_root(spec: Specification, fit: FitOutput) -> Floats:
    prior = np.eye(len(fit.params))[fit.prior.params] / fit.prior.sd[:, None]
    pairs = zip(fit.smoothing.lambdas, spec.penalties, strict=True)
    return np.vstack([prior, *(np.sqrt(lam) * penalty.root for lam, penalty in pairs)])
