"""Comparing fits to the same rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm._messages import shown, warn
from statsmodels_msm.exceptions import DataError, SpecificationError

if TYPE_CHECKING:
    from statsmodels_msm.results import MultiStateMarkovResults


def compare(fits: Mapping[Any, MultiStateMarkovResults]) -> pd.DataFrame:
    """Tabulate several fits to the same rows.

    Parameters
    ----------
    fits : dict
        Results by name.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given: ``parameters`` (the free ones), ``edf``,
        ``minus2ll``, ``aic``, ``delta_aic`` (from the best) and ``bic``. If any fit has a
        spline, ``minus2ll_penalized`` too, which is what AIC and BIC use.

    Raises
    ------
    DataError
        If the fits differ in their rows, weights or observation scheme.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(hasattr(f, "_fit") for f in fits.values())
    ):
        raise SpecificationError('compare() takes a dict of results, as in {"constant": results}.')
    _require_comparable(fits)
    best = min(results.aic for results in fits.values())
    rows = [
        {
            "parameters": results.model.k_free,
            "edf": results.edf,
            "minus2ll": -2 * results.llf,
            "minus2ll_penalized": -2 * results.llf_penalized,
            "aic": results.aic,
            "delta_aic": results.aic - best,
            "bic": results.bic,
        }
        for results in fits.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(fits), name="model", tupleize_cols=False))
    smooth = any(len(results.smoothing) for results in fits.values())
    return table if smooth else table.drop(columns="minus2ll_penalized")


def likelihood_ratio(
    full: MultiStateMarkovResults, restricted: MultiStateMarkovResults
) -> tuple[float, float, float]:
    """Return the statistic, its p-value and its degrees of freedom."""
    _require_comparable({"this fit": full, "the restricted fit": restricted})
    statistic, df = 2 * (full.llf - restricted.llf), full.edf - restricted.edf
    if df <= 0 or statistic < -0.02:
        raise SpecificationError(
            f"The restricted model is not nested in this one: its edf is {restricted.edf:.4g} "
            f"against {full.edf:.4g}, and its log-likelihood {restricted.llf:.3f} against "
            f"{full.llf:.3f}. Call the method on the larger model, or use compare()."
        )
    if full.cov_type in ("robust", "cluster") or not full._counts.whole_weights:
        warn(
            "A likelihood ratio ignores clustering and sampling weights. Prefer wald_test().",
            InvalidTestWarning,
        )
    statistic = max(statistic, 0.0)
    return statistic, float(special.chdtrc(df, statistic)), df


def _require_comparable(fits: Mapping[Any, MultiStateMarkovResults]) -> None:
    (first_name, first), *_ = fits.items()
    for name, results in fits.items():
        if results._counts.fingerprint != first._counts.fingerprint:
            raise DataError(
                f"{shown(first_name)} and {shown(name)} were fitted to different rows, weights "
                f"or observation schemes ({first._counts.intervals:,} and "
                f"{results._counts.intervals:,} intervals), so their likelihoods cannot be "
                "compared. Fit both to the rows that are complete for both, with the same `death`."
            )
        if not results.converged:
            warn(
                f"{shown(name)} did not converge, so its figures are not final.", ConvergenceWarning
            )
