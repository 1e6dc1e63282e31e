"""What a fit found, and what the data were like, as plain values with no rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.effects.variances import Variance
from statsmodels_msm.fitting.priors import Prior
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, as_counts, snapped
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import SCHEMES
from statsmodels_msm.specification.specification import Specification

CONDITIONAL_CRITERIA = (
    "This fit was saved without its rows by an earlier release, so its AIC, BIC and likelihood "
    "ratios cannot integrate the random effects out. They count them by edf, which is unfair to "
    "them. Fit again to compare models."
)


@dataclass(frozen=True)
class PanelCounts:
    """Counts that describe the fitted rows."""

    report: dict[str, int]
    subjects: int
    total_weight: float
    whole_weights: bool
    intervals: int
    pairs: Ints | Floats  # weighted intervals, by the codes at their ends
    schemes: Ints | Floats  # the same, by the code at their end, and their scheme
    moves: Floats | None  # weighted pairs of successive known states. An old file may lack them
    fingerprint: str
    notes: tuple[str, ...]  # on how the table was read

    @property
    def nobs(self) -> float:
        """The number of subjects with an interval, or the sum of their weights."""
        return int(self.total_weight) if self.total_weight.is_integer() else self.total_weight

    @classmethod
    def of(cls, panel: Panel, observation: ObservationSpec) -> "PanelCounts":
        """Count a panel."""
        ends, size = panel.starts + 1, len(panel.codes.labels)
        code, weights = panel.code[ends], panel.weights[panel.subject[ends]]
        pairs = np.bincount(panel.code[panel.starts] * size + code, weights, size**2)
        schemes = np.bincount(
            code * len(SCHEMES) + panel.scheme[ends], weights, size * len(SCHEMES)
        )
        return cls(
            panel.report,
            len(panel.ids),
            float(panel.weights.sum()),
            bool((snapped(panel.weights) % 1 == 0).all()),
            len(ends),
            as_counts(pairs.reshape(size, -1).astype(float)),
            as_counts(schemes.reshape(size, -1).astype(float)),
            _known_pairs(panel),
            panel.fingerprint(observation),
            tuple(dict.fromkeys(panel.table.notes)),
        )


def _known_pairs(panel: Panel) -> Floats:
    """Count the pairs of known states that follow each other, across any censored rows."""
    known = np.flatnonzero((panel.state >= 0) & ~panel.blank)
    size = len(panel.codes.graph.states)
    begins = ~np.roll(panel.opens, 1)
    joined = np.flatnonzero(np.diff(begins.astype(int).cumsum()[known]) == 0)
    before, after = known[joined], known[joined + 1]
    pairs = panel.state[before] * size + panel.state[after]
    counts = np.bincount(pairs, panel.weights[panel.subject[after]], size**2)
    return counts.reshape(size, size).astype(float)


COLLAPSED_SD = "standard deviation goes to zero"
UNDATED_EXITS = 'no maximum with "entry" rows'
UNBOUNDED = (COLLAPSED_SD, UNDATED_EXITS)  # problems that leave the likelihood without a bound


@dataclass(frozen=True)
class Finding:
    """Why the data do not determine one parameter, and what to try."""

    param: int
    problem: str
    evidence: str
    advice: str


@dataclass(frozen=True)
class Smoothing:
    """The lambdas, how they were chosen, and every set that was tried."""

    lambdas: Floats
    edf: Floats  # of each smooth
    chosen_by: tuple[str, ...]  # 'fixed', 'aic' or 'reml', for each lambda
    path: Floats  # lambdas, then AIC, edf, the criterion and convergence
    spreads: tuple[Floats, ...]  # each smooth's covariance under the model, beside a sandwich
    variances: tuple[Variance, ...]  # of each random effect
    supports: tuple[Bools, ...]  # for each surface, where on a grid the data lie; else empty


@dataclass(frozen=True)
class Estimates:
    """Parameters, with their covariance as `root @ root.T`."""

    params: Floats
    root: Floats
    flat: Floats  # unit steps along the directions that the data leave open
    findings: tuple[Finding, ...]
    converged: bool

    @classmethod
    def known(cls, params: Floats) -> "Estimates":
        """Take parameters as given, with no uncertainty."""
        none = np.empty((len(params), 0))
        return Estimates(params, none, none, (), True)


@dataclass(frozen=True)
class FitOutput(Estimates):
    """The estimates, and how they were reached."""

    flat_curvature: Floats
    llf: float
    llf_penalized: float
    edf: float
    smoothing: Smoothing
    cov_type: str
    clusters: int
    method: str
    iterations: int
    maxiter: int
    tol: float
    mesh_error: float
    notes: tuple[str, ...]
    prior: Prior
    survey: bool  # whether the weights are a survey's, rather than counts of subjects
    optima: Floats  # if several starts were tried: each maximum's value, starts and parameters
    weight_scale: float  # what survey weights were divided by, here and in the lambdas
    integration_cost: float  # see effects/integration.py. NaN if an old file cannot tell

    def random_edf(self, spec: Specification) -> float:
        """Return the part of `edf` that random effects make up."""
        return float(sum(self.smoothing.edf[spec.penalties[j].smooth] for j in spec.variances))

    @property
    def aic_unpenalized(self) -> float:
        """The AIC of mgcv and flexmsm."""
        return -2 * self.llf + 2 * self.edf

    @cached_property
    def errors(self) -> Floats:
        """Standard errors: 0 for a fixed parameter, and NaN for an unidentified one."""
        return np.where(
            self.undetermined, np.nan, np.sqrt(np.einsum("pk,pk->p", self.root, self.root))
        )

    @cached_property
    def undetermined(self) -> Bools:
        """Whether each parameter is unidentified."""
        return np.isin(np.arange(len(self.params)), [found.param for found in self.findings])

    @cached_property
    def full_root(self) -> Floats:
        """A root of the covariance in which unidentified parameters vary hugely."""
        vast = self.flat * self.undetermined[:, None] / np.sqrt(self.flat_curvature)
        return np.hstack([self.root, vast]) if vast.size else self.root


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
