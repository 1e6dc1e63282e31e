"""How the subjects were sampled: what weights mean, and which sums of scores are independent.

A primary sampling unit (PSU) is what was drawn independently: a subject, or a cluster of them.
Sandwiches, resamples and degrees of freedom all follow from a design, so another kind of sample is
another subclass.
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, snapped

_IGNORES_THE_DESIGN = "It takes subjects as independent, and ignores the survey's strata and units."


class SamplingSummary(NamedTuple):
    """What results know of the design once their rows are gone."""

    clusters: int = 0
    survey: bool = False  # whether the weights are a survey's, rather than counts of subjects
    weight_scale: float = 1.0  # what they were divided by
    strata: int = 0  # this and the next two are of a `Survey`, whose units are its `clusters`
    replicates: int = 0
    df_design: int = 0

    def df(self, residual: float) -> float:
        """Return the degrees of freedom of t and F, given those of independent subjects."""
        return float(self.df_design or (self.clusters - 1 if self.clusters else residual))

    @property
    def t_df(self) -> float:
        """The degrees of freedom of predictions and checks, which are normal without a `Survey`."""
        return float(self.df_design or np.inf)

    def cannot_test(self, restrictions: int, rank: int) -> bool:
        """Say whether there are too few PSUs for restrictions whose covariance has this rank."""
        is_limited = bool(self.clusters or self.df_design)
        return is_limited and (restrictions > self.df(0) or rank < restrictions)

    def why_no_test(self, what: str) -> str:
        """Explain `cannot_test`."""
        if self.df_design:
            return (
                f"The survey's design has {self.df_design} degrees of freedom, or fewer where its "
                f"units lack events, and gives no test of {what}. Test fewer parameters at a time."
            )
        return (
            f"{self.clusters} clusters can support at most {self.clusters - 1} degrees of freedom, "
            f"and give no test of {what}. Test fewer parameters at a time, or cluster by a smaller "
            "unit."
        )

    def describe(self, cov_type: str) -> str:
        """Name the covariance, for a summary."""
        if self.df_design:
            return "survey, replicates" if self.replicates else "survey, linearised"
        return f"{cov_type} ({self.clusters:,} groups)" if self.clusters else cov_type

    @property
    def cov_kwds(self) -> dict[str, int]:
        """The same facts, as statsmodels' results hold them."""
        return {"n_groups": self.clusters} if self.clusters else {}


@dataclass(frozen=True)
class SamplingDesign:
    """The subjects' weights as the likelihood takes them, and their PSUs.

    Unless a subclass says otherwise, subjects are independent, and a weight counts those who have
    the same history.
    """

    weights: Floats
    summary: SamplingSummary = field(default_factory=SamplingSummary)
    groups: Ints | None = None  # each subject's cluster, which is saved with the rows

    noun: ClassVar[str] = "subjects"  # for the PSUs, in messages
    more_psus: ClassVar[str] = ""  # a way to have more of them, to end a remedy

    @property
    def psu(self) -> Ints:
        """Each subject's PSU."""
        return np.arange(len(self.weights))

    @property
    def psu_copies(self) -> Floats:
        """How many independent PSUs each one stands for."""
        return self.copies

    @staticmethod
    def score_weights(weights: Floats) -> Floats:
        """Return what scores with these weights are multiplied by, in their PSU's total."""
        return np.sqrt(weights)  # as the variance of a sum of independent copies is a multiple

    @property
    def copies(self) -> Floats:
        """How many subjects each one stands for. They share its weight.

        These are whole numbers, but may be too large for integers.
        """
        if self.summary.survey:
            return np.ones(len(self.weights))
        return np.maximum(np.round(self.weights), 1)

    @property
    def design_effect(self) -> float:
        """How far unequal survey weights inflate a variance, by Kish's rule."""
        if not self.summary.survey:
            return 1.0
        return float(np.mean(self.weights**2) / self.weights.mean())

    @property
    def independence_notes(self) -> list[str]:
        """What to say of a p-value that ignores the design, if some subjects share a PSU."""
        note = "It takes subjects as independent, and ignores their clusters."
        return [note] if 0 < self.summary.clusters < self.copies.sum() else []

    @property
    def has_lost_clusters(self) -> bool:
        """Whether the fit had clusters that its file, of the first format, did not keep."""
        return 0 < self.summary.clusters < len(self.psu_copies)

    @property
    def correction(self) -> float:
        """What the sum of the outer products of the PSUs' totals is multiplied by."""
        return 1.0

    def resample(self, rng: np.random.Generator) -> Floats:
        """Draw PSUs with replacement, and return what each one's weights are multiplied by."""
        copies = self.psu_copies
        total = int(copies.sum())
        return rng.multinomial(total, copies / total) / copies


@dataclass(frozen=True)
class Clusters(SamplingDesign):
    """Independent clusters of subjects."""

    groups: Ints = field(kw_only=True)
    use_correction: bool = False

    noun = "clusters"
    more_psus = ", or cluster by a smaller unit"

    @property
    def psu(self) -> Ints:
        """Each subject's cluster."""
        return self.groups

    @property
    def psu_copies(self) -> Floats:
        """A cluster stands for itself alone."""
        return np.ones(self.summary.clusters)

    @staticmethod
    def score_weights(weights: Floats) -> Floats:
        """Return the weights themselves, as a subject's copies share its cluster."""
        return weights

    @property
    def correction(self) -> float:
        """G / (G - 1), if that was asked for."""
        count = self.summary.clusters
        return count / (count - 1) if self.use_correction else 1.0


@dataclass(frozen=True)
class FrailtyLevels(SamplingDesign):
    """Independent levels of a frailty. Their subjects' one weight counts copies of the level."""

    level: Ints = field(kw_only=True)

    noun = "levels of the frailty"

    @property
    def psu(self) -> Ints:
        """Each subject's level."""
        return self.level

    @property
    def psu_copies(self) -> Floats:
        """How many levels each one stands for."""
        return self.copies[np.unique(self.level, return_index=True)[1]]


def frailty_design(weights: Floats, summary: SamplingSummary, level: Ints) -> FrailtyLevels:
    """Build the design of a fit with no clusters, whose subjects share frailties."""
    return FrailtyLevels(weights / summary.weight_scale, summary, level=level)


@dataclass(frozen=True)
class Strata(Clusters):
    """Units drawn with replacement within strata. Some may have no subject in the fit."""

    sizes: Ints = field(kw_only=True)  # the units in each stratum, in whose order they are numbered
    lonely: str = "raise"

    noun = "units"
    more_psus = ""

    @property
    def independence_notes(self) -> list[str]:
        """What to say of a p-value that ignores the design."""
        return [_IGNORES_THE_DESIGN]

    @property
    def stratum(self) -> Ints:
        """Each unit's stratum."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def deviations(self, units: Ints, totals: Floats) -> Floats:
        """Return a row for every unit, whose products add up to the covariance of their total.

        Units that are not listed have a total of zero.
        """
        every = np.zeros((self.summary.clusters, totals.shape[1]))
        every[units] = totals
        sizes = self.sizes[:, None]
        means = np.add.reduceat(every, np.cumsum(self.sizes) - self.sizes) / sizes
        if self.lonely == "centre":
            means[self.sizes == 1] = every.mean(axis=0)
        every -= means[self.stratum]
        every *= np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.stratum]
        return every

    def resample(self, rng: np.random.Generator) -> Floats:
        """Draw one unit fewer than each stratum has, and weight them up (Rao and Wu)."""
        sizes = self.sizes[self.stratum]
        first = (np.cumsum(self.sizes) - self.sizes)[self.stratum]
        drawing = np.arange(len(first)) > first
        drawn = first[drawing] + rng.integers(sizes[drawing])
        times = np.bincount(drawn, minlength=len(first)) * sizes / np.maximum(sizes - 1, 1)
        lonely = sizes == 1
        # Doubled or left out, a unit adds its squared total to the variance, as "centre" has it.
        times[lonely] = 2 * rng.integers(2, size=lonely.sum()) if self.lonely == "centre" else 1
        return np.asarray(times)


@dataclass(frozen=True)
class Replicates(SamplingDesign):
    """A sample whose PSUs are hidden in columns of replicate weights. Subjects stand for them."""

    @staticmethod
    def score_weights(weights: Floats) -> Floats:
        """Return the weights themselves, which count no copies."""
        return weights

    @property
    def independence_notes(self) -> list[str]:
        """What to say of a p-value that ignores the design."""
        return [_IGNORES_THE_DESIGN]

    def resample(self, rng: np.random.Generator) -> Floats:
        """Refuse, as nothing says what was drawn."""
        raise SpecificationError(
            "Replicate weights do not say which units were drawn, so none can be drawn again. The "
            "fit's own errors already come from refits."
        )


def fitted_design(
    weights: Floats, summary: SamplingSummary, groups: Ints | None, use_correction: bool = False
) -> SamplingDesign:
    """Build a fit's design, from the table's weights and what its results keep."""
    scaled = weights / summary.weight_scale
    if groups is None:
        return SamplingDesign(scaled, summary)
    return Clusters(scaled, summary, groups=groups, use_correction=use_correction)


def clustered(weights: Floats, groups: Ints) -> SamplingSummary:
    """Take weights as a survey's unless they are counts. Nothing may depend on its scale."""
    survey = not are_counts(weights)
    return SamplingSummary(int(groups.max()) + 1, survey, float(weights.mean()) if survey else 1.0)


def are_counts(weights: Floats) -> bool:
    """Say whether weights count subjects even in a clustered fit: whole numbers from 1 up."""
    weights = snapped(weights)
    return bool(weights.min() == 1 and not (weights % 1).any())
