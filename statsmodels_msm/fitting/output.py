"""What a fit found, as plain values with no rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.fitting.sampling import SamplingSummary
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import COLLAPSED_SD

UNDATED_EXITS = 'no maximum with "entry" rows'
NO_EXCESS = "excess goes to zero"
ON_A_FINER_GRID = 'Refit with grid="continuous".'  # advice
UNBOUNDED = (COLLAPSED_SD, UNDATED_EXITS)  # problems that leave the likelihood without a bound


@dataclass(frozen=True)
class Finding:
    """Why the data do not determine one parameter, and what to try."""

    param: int
    problem: str
    evidence: str
    advice: str


class Prior(NamedTuple):
    """Named parameters, one of each tied set, with their means and standard deviations."""

    params: Ints
    mean: Floats
    sd: Floats


NO_PRIOR = Prior(np.empty(0, dtype=int), np.empty(0), np.empty(0))


class Variance(NamedTuple):
    """What REML says of one standard deviation. NaN and empty mean that it was not asked."""

    log_error: float = np.nan  # the standard error of its log, if that is well determined
    profile: Floats = np.empty((0, 2))  # otherwise, values of it and the criterion's rise there
    gain: float = np.nan  # the criterion's rise at zero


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


class DesignErrors(NamedTuple):
    """What a survey's design says of a fit. Its roots are of named parameters' covariances."""

    strata: int
    units: int
    replicates: int
    df: int
    bread: Floats  # under the model, with weights of mean 1: a root of (H + J)^-1
    root: Floats  # under the design, with nothing added for priors or smoothing
    trace: float  # of (H + J)^-1 B, where B is the variance of the score
    effect: float  # the mean design effect: that, over the trace of (H + J)^-1 H

    @property
    def effects(self) -> Floats:
        """Each parameter's variance under the design, over that under the model."""
        by_model = np.sum(self.bread**2, axis=1)
        return np.asarray(np.sum(self.root**2, axis=1) / np.where(by_model > 0, by_model, np.nan))


@dataclass(frozen=True)
class Estimates:
    """Parameters, with their covariance as `root @ root.T`."""

    params: Floats
    root: Floats
    flat: Floats  # unit steps along the directions that the data leave open
    findings: tuple[Finding, ...]
    converged: bool

    @property
    def is_shifted(self) -> bool:
        """Whether the root's last column is no spread, but a shift of the draws' centre."""
        return False

    @property
    def t_df(self) -> float:
        """The degrees of freedom of predictions' t. Only a survey has finitely many."""
        return np.inf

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
    integration_cost: float  # see effects/variances.py. NaN if an old file cannot tell
    by_lambdas: Floats  # what their uncertainty adds to each variance; empty if that was not asked
    by_design: DesignErrors | None = None  # if the model has a `Survey`

    @property
    def is_shifted(self) -> bool:
        """Whether the covariance is averaged over the lambdas, which moves the draws' centre."""
        return bool(self.by_lambdas.size)

    @property
    def conditional_errors(self) -> Floats:
        """The standard errors that take the lambdas as known."""
        if not self.is_shifted:
            return self.errors
        return np.sqrt(np.maximum(self.errors**2 - self.by_lambdas, 0))

    @property
    def sampling(self) -> SamplingSummary:
        """What is kept of the sampling design."""
        own = self.by_design
        counts = (own.strata, own.replicates, own.df) if own else (0, 0, 0)
        return SamplingSummary(self.clusters, self.survey, self.weight_scale, *counts)

    @property
    def t_df(self) -> float:
        """The degrees of freedom of a survey's design, or else infinity."""
        return self.sampling.t_df

    @property
    def is_sandwich(self) -> bool:
        """Whether the covariance rests on how independent PSUs differ, and not on the model."""
        return self.cov_type in ("robust", "cluster", "survey")

    def random_edf(self, spec: Specification) -> float:
        """Return the part of `edf` that random effects make up."""
        return float(sum(self.smoothing.edf[spec.penalties[j].smooth] for j in spec.variances))

    @property
    def edf_design(self) -> float:
        """The edf, with each parameter of a survey's fit counted by its design effect."""
        return self.by_design.trace if self.by_design else self.edf

    @property
    def aic_unpenalized(self) -> float:
        """The AIC of mgcv and flexmsm."""
        return -2 * self.llf + 2 * self.edf_design

    @cached_property
    def errors(self) -> Floats:
        """Standard errors: 0 for a fixed parameter, and NaN for an unidentified one."""
        variances = np.einsum("pk,pk->p", self.root, self.root)
        return np.where(self.undetermined, np.nan, np.sqrt(variances))

    @cached_property
    def undetermined(self) -> Bools:
        """Whether each parameter is unidentified."""
        return np.isin(np.arange(len(self.params)), [found.param for found in self.findings])

    @cached_property
    def full_root(self) -> Floats:
        """A root of the covariance in which unidentified parameters vary hugely."""
        vast = self.flat * self.undetermined[:, None] / np.sqrt(self.flat_curvature)
        return np.hstack([self.root, vast]) if vast.size else self.root
