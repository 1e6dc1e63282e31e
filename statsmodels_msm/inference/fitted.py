"""A fit with what it was fitted to, and its information criteria."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.specification.specification import Specification

CONDITIONAL_CRITERIA = (
    "This fit was saved without its rows by an earlier release, so its AIC, BIC and likelihood "
    "ratios cannot integrate the random effects out. They count them by edf, which is unfair to "
    "them. Fit again to compare models."
)


class FittedModel(NamedTuple):
    """All that results know once their rows are gone."""

    spec: Specification
    counts: PanelCounts
    fit: FitOutput

    @property
    def marginal(self) -> bool:
        """Whether there are random effects, and the criteria can integrate them out."""
        return bool(self.spec.variances) and not np.isnan(self.fit.integration_cost)

    @property
    def llf_marginal(self) -> float:
        """The log-likelihood with the effects integrated out, less any other penalty."""
        return self.fit.llf_penalized - (self.fit.integration_cost / 2 if self.marginal else 0)

    @property
    def df_marginal(self) -> float:
        """The edf, with one for each variance in place of its effects."""
        if not self.marginal:
            return self.fit.edf
        return self.fit.edf - self.fit.random_edf(self.spec) + len(self.spec.variances)

    @property
    def aic(self) -> float:
        """The paper's AIC, but with any random effects integrated out."""
        return -2 * self.llf_marginal + 2 * self.df_marginal

    @property
    def bic(self) -> float:
        """The BIC, which counts subjects."""
        count = self.counts.nobs / self.fit.weight_scale
        return float(-2 * self.llf_marginal + np.log(count) * self.df_marginal)
