"""Student's t and F, for a variance on few degrees of freedom. On infinitely many, t is normal."""

from typing import Any

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Floats


def t_quantile(level: float, df: float) -> float:
    """Return the value below which this share of the distribution lies."""
    return float(special.ndtri(level) if np.isinf(df) else special.stdtrit(df, level))


def percentile_levels(alpha: float, df: float) -> tuple[float, float]:
    """Return the quantiles of normal draws that reach as far as t's interval does."""
    tail = alpha / 2 if np.isinf(df) else float(special.ndtr(t_quantile(alpha / 2, df)))
    return tail, 1 - tail


def t_stretches(rng: np.random.Generator, df: float, draws: int) -> Floats:
    """Return a column that turns rows of normal deviates into those of a multivariate t."""
    if np.isinf(df):
        return np.ones((draws, 1))
    return np.sqrt(df / rng.chisquare(df, (draws, 1)))


def adjusted_df(complete_df: float) -> float:
    """Return the most degrees of freedom that pooled imputations can have."""
    return complete_df * (1 - 2 / (complete_df + 3))


def pooled_df(missing: Any, between_df: float, complete_df: float) -> Any:
    """Return Barnard and Rubin's (1999) degrees of freedom."""
    observed = adjusted_df(complete_df) * np.maximum(1 - missing, 1e-12)
    return 1 / (missing**2 / between_df + 1 / observed)


def rao_scott(statistic: float, effects: Floats, count: float, df: float) -> float:
    """Return the p-value of a sum of `count` squares, whose variances are like these `effects`.

    Satterthwaite's approximation matches its mean and variance. The effects rest on `df`.
    """
    unevenness = np.mean(effects**2) / effects.mean() ** 2
    return float(special.fdtrc(count / unevenness, df, statistic / (count * effects.mean())))
