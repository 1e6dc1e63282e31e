"""Comparing fits to the same rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm._messages import shown, warn
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.record import FittedModel


def comparison_table(fits: Mapping[Any, FittedModel]) -> pd.DataFrame:
    """Tabulate the fits' criteria, in the order given."""
    _require_comparable(fits)
    best = min(one.fit.aic for one in fits.values())
    rows = [
        {
            "parameters": one.spec.parameters.k_free,
            "edf": one.fit.edf,
            "minus2ll": -2 * one.fit.llf,
            "minus2ll_penalized": -2 * one.fit.llf_penalized,
            "aic": one.fit.aic,
            "delta_aic": one.fit.aic - best,
            "bic": one.bic,
        }
        for one in fits.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(fits), name="model", tupleize_cols=False))
    smooth = any(one.spec.penalties for one in fits.values())
    return table if smooth else table.drop(columns="minus2ll_penalized")


def likelihood_ratio(full: FittedModel, restricted: FittedModel) -> tuple[float, float, float]:
    """Return the statistic, its p-value and its degrees of freedom."""
    _require_comparable({"this fit": full, "the restricted fit": restricted})
    statistic, df = 2 * (full.fit.llf - restricted.fit.llf), full.fit.edf - restricted.fit.edf
    if df <= 0 or statistic < -0.02:
        raise SpecificationError(
            f"The restricted model is not nested in this one: its edf is {restricted.fit.edf:.4g} "
            f"against {full.fit.edf:.4g}, and its log-likelihood {restricted.fit.llf:.3f} against "
            f"{full.fit.llf:.3f}. Call the method on the larger model, or use compare()."
        )
    if full.fit.cov_type in ("robust", "cluster") or not full.counts.whole_weights:
        warn(
            "A likelihood ratio ignores clustering and sampling weights. Prefer wald_test().",
            InvalidTestWarning,
        )
    statistic = max(statistic, 0.0)
    return statistic, float(special.chdtrc(df, statistic)), df


def _require_comparable(fits: Mapping[Any, FittedModel]) -> None:
    (first_name, first), *_ = fits.items()
    for name, one in fits.items():
        if one.counts.fingerprint != first.counts.fingerprint:
            raise DataError(
                f"{shown(first_name)} and {shown(name)} were fitted to different rows, weights "
                f"or observation schemes ({first.counts.intervals:,} and "
                f"{one.counts.intervals:,} intervals), so their likelihoods cannot be "
                "compared. Fit both to the rows that are complete for both, with the same `death`."
            )
        if not one.fit.converged:
            warn(
                f"{shown(name)} did not converge, so its figures are not final.", ConvergenceWarning
            )
