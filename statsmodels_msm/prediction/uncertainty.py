"""The parameter values at which a quantity is computed, to give it an interval."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_msm._messages import require_choice, require_count
from statsmodels_msm.diagnosis.excess import Excess
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import Estimates
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.student import t_quantile, t_stretches
from statsmodels_msm.specification.limits import require_within

_DELTA_STEP = 1e-4  # in standard errors: central differences then err by about its square
_REMOTE = 6.0  # standard errors, which no normal draw reaches
_HELD = 1e-6  # a change that the fit's covariance cannot make is rounding below this
_MOST_REMOTE = 8  # rows, for each of which a mesh is sought
_SENSITIVE = 1e-3  # relative change over a unit step in a flat direction
_SETTLED = 0.01  # such a change, as a share of that at a boundary's limit


Seed: TypeAlias = int | np.integer | np.random.Generator | np.random.RandomState | None


def random_generator(rng: Any) -> np.random.Generator:
    """Accept a seed, a Generator, a RandomState, or None."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    return np.random.default_rng(rng)


class Refits:
    """Estimates from refits around one fit, which can stand in for normal draws."""

    def __init__(self, params: pd.DataFrame, centre: Floats) -> None:
        self.params = params
        self._centre = centre


class DrawTable(NamedTuple):
    """The user's own draws, in the order of the fit's parameters."""

    params: Floats
    sds: Floats  # of the random effects
    labels: pd.Index
    notes: tuple[str, ...]


class Auxiliary(NamedTuple):
    """Estimates from outside the fit, which add independent standard normal deviates to its own."""

    key: str = ""
    size: int = 0


@dataclass(frozen=True)
class Uncertainty:
    """Rows of parameters: the estimate, steps along flat directions, limits, then the draws.

    The deviates behind the draws are those of the fit's root, then one for each standard
    deviation of random effects, and then any auxiliary ones.
    """

    fit: Estimates
    method: str = "none"  # or 'simulation', or 'delta'
    limits: Floats | None = None  # rows of parameters, each as far from a boundary as can be
    k_variances: int = 0
    excesses: tuple[Excess, ...] = ()  # which are not drawn on the log scale
    normal: Floats | None = None  # the deviates of normal draws, or of t's under a survey's design
    refits: Floats | None = None  # or else the draws themselves
    table: DrawTable | None = None  # where they came from, if given. A single row is the estimate
    labels: pd.Index | None = None  # of the draws, if there are any
    auxiliary: Auxiliary = Auxiliary()  # noqa: RUF009

    def planned(self, draws: Any, rng: Any, method: str, limits: Floats | None) -> "Uncertainty":
        """Add to the estimates the rows that `draws`, `rng` and `method` ask for."""
        require_choice(method, ("simulation", "delta"), "method")
        params = self.fit.params
        base = replace(self, method=method, limits=limits)
        if isinstance(draws, Refits):
            if method == "delta" or not np.array_equal(draws._centre, params):
                raise SpecificationError(
                    "Bootstrap draws must come from this fit, and go with method='simulation'."
                )
            return replace(base, refits=draws.params.to_numpy(), labels=draws.params.index)
        if isinstance(draws, DrawTable):
            if method == "delta":
                raise SpecificationError("A table as `draws` goes with method='simulation'.")
            if len(draws.params) == 1:
                return replace(self, table=draws, labels=draws.labels)
            return replace(base, refits=draws.params, table=draws, labels=draws.labels)
        require_count(draws, 0, "draws")
        if draws == 0:
            return self
        if method == "delta":
            return base
        require_count(draws, 2, "draws")
        require_within("values in one prediction", draws * len(params), "Use fewer draws.")
        generator = random_generator(rng)
        sizes = self.fit.root.shape[1], self.k_variances
        normal = np.hstack([generator.standard_normal((draws, size)) for size in sizes])
        normal *= t_stretches(generator, self.fit.t_df, draws)
        if self.fit.is_shifted:
            normal[:, sizes[0] - 1] = 1
        return replace(base, normal=normal, labels=pd.RangeIndex(draws, name="draw"))

    @property
    def has_t_tails(self) -> bool:
        """Whether the draws allow for a design's few degrees of freedom, as refits do not."""
        given = self.normal is not None or self.table is not None
        return given and bool(np.isfinite(self.fit.t_df))

    @property
    def k_flat(self) -> int:
        """The number of directions that the data leave open, if intervals are wanted."""
        return 0 if self.method == "none" else int(self.fit.flat.shape[1])

    @property
    def _k_before(self) -> int:
        """The number of rows before the draws."""
        return 1 + 2 * self.k_flat + (0 if self.limits is None else len(self.limits))

    @property
    def _k_own(self) -> int:
        return int(self.fit.root.shape[1]) + self.k_variances

    @property
    def held(self) -> list[str]:
        """The excess hazards whose terms only the limits move."""
        own = self.method != "none" and self.refits is None
        return [one.name for one in self.excesses if own and one.held.any()]

    @cached_property
    def on_log_scale(self) -> Estimates:
        """The fit, with only that part of its covariance which rows take as normal."""
        changes = self.fit.root.T
        for one in self.excesses if self.refits is None else ():
            changes = one.holding(changes)
            if self.normal is not None:
                changes = changes - np.outer(changes @ one.slopes, one.level)
        return replace(self.fit, root=changes.T)

    @cached_property
    def params(self) -> Floats:
        """The rows."""
        fit = self.fit
        if self.method == "none":
            return fit.params[None]
        if self.refits is not None:
            drawn = self.refits
        elif self.normal is not None:
            changes = self.normal[:, : fit.root.shape[1]] @ fit.root.T
            for excess in self.excesses:
                changes = excess.drawn(changes)
            drawn = fit.params + changes
        else:
            idle = self.k_variances + self.auxiliary.size
            steps = _DELTA_STEP * np.pad(self.on_log_scale.root.T, ((0, idle), (0, 0)))
            drawn = fit.params + np.vstack([steps, -steps])
        limits = [] if self.limits is None else [self.limits]
        flat = [fit.params + fit.flat.T, fit.params - fit.flat.T]
        return np.vstack([fit.params, *flat, *limits, drawn])

    @cached_property
    def remote(self) -> Floats:
        """The rows of a table that lie furthest beyond the fit's own draws, if any do."""
        if self.table is None:
            return np.empty((0, len(self.fit.params)))
        changes = self.table.params - self.fit.params
        deviates = in_deviates(self.fit, changes)
        held = np.abs(changes - deviates @ self.fit.root.T).max(axis=1) > _HELD
        remote = t_quantile(special.ndtr(_REMOTE), self.fit.t_df)
        distance = np.abs(deviates).max(axis=1, initial=0) + np.where(held, remote, 0)
        furthest = np.argsort(-distance)[:_MOST_REMOTE]
        return self.table.params[furthest[distance[furthest] >= remote]]

    @cached_property
    def key(self) -> str:
        """A digest that is equal exactly when the fit's own draws correspond."""
        if self.auxiliary.size:
            normal = None if self.normal is None else self.normal[:, : self._k_own]
            return replace(self, normal=normal, auxiliary=Auxiliary()).key
        return "" if self.method == "none" else hashlib.sha256(self.params.tobytes()).hexdigest()

    def widened(self, auxiliary: Auxiliary) -> "Uncertainty":
        """Add auxiliary deviates to the fit's own. They follow from the keys alone."""
        if auxiliary == self.auxiliary or self.method == "none":
            return self
        normal = self.normal
        if normal is not None:
            normal = np.hstack([normal, self._auxiliary_normal(auxiliary, len(normal))])
        return replace(self, normal=normal, auxiliary=auxiliary)

    def _auxiliary_normal(self, auxiliary: Auxiliary, draws: int) -> Floats:
        # Seeded by the deviates where there are any, as rounding differs between machines.
        # A table of the fit's own draws then has the auxiliary ones that they have.
        if self.has_t_tails:
            return self._auxiliary_t(auxiliary)
        first = np.zeros(1)
        if self.normal is not None:
            first = self.normal[0, : self.fit.root.shape[1]]
        elif self.refits is not None:
            first = in_deviates(self.fit, self.refits[:1] - self.fit.params)
        seed = int(abs(first.sum()) * 1e6)
        return np.random.default_rng(seed).standard_normal((draws, auxiliary.size))

    def _auxiliary_t(self, auxiliary: Auxiliary) -> Floats:
        """Draw the rest of a multivariate t, given the part that the parameters show."""
        fit = self.fit
        if self.normal is not None:
            own = in_deviates(fit, self.normal[:, : fit.root.shape[1]] @ fit.root.T)
        else:
            own = in_deviates(fit, self.params[self._k_before :] - fit.params)
        rng = np.random.default_rng(int(abs(own[0].sum()) * 1e6))
        df = fit.t_df + round(np.trace(in_deviates(fit, fit.root.T)))  # and the root's rank
        scale = np.sqrt((fit.t_df + np.sum(own**2, axis=1, keepdims=True)) / df)
        normal = rng.standard_normal((len(own), auxiliary.size))
        return np.asarray(scale * normal * t_stretches(rng, df, len(own)))

    def deviates(self, wanted: slice) -> Floats:
        """Return some of the deviates for every row. They are zero before the draws."""
        chosen = np.arange(self._k_own + self.auxiliary.size)[wanted]
        if self.method == "none":
            drawn = np.empty((0, len(chosen)))
        elif self.normal is not None:
            drawn = self.normal[:, chosen]
        elif self.refits is not None:
            own = in_deviates(self.fit, self.refits - self.fit.params)
            others = self._auxiliary_normal(self.auxiliary, len(own))
            drawn = np.hstack([own, np.zeros((len(own), self.k_variances)), others])[:, chosen]
        else:
            steps = np.equal.outer(np.arange(self._k_own + self.auxiliary.size), chosen)
            drawn = _DELTA_STEP * np.vstack([steps, -1 * steps])
        return np.pad(drawn, ((self._k_before, 0), (0, 0)))

    def split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Split values, with rows last, into samples and the changes at flat steps and at limits.

        Under the delta method a sample is the change per standard error.
        """
        edges = [1, 1 + 2 * self.k_flat, self._k_before]
        centre, steps, shifts, samples = np.split(values, edges, axis=-1)
        with np.errstate(invalid="ignore"):
            if self.method == "delta":
                up, down = np.split(samples, 2, axis=-1)
                samples = (up - down) / (2 * _DELTA_STEP)
            return samples, steps - centre, shifts - centre

    def joined(self, value: Floats, samples: Floats, shifts: Floats) -> Floats:
        """Undo `split`, for values that no flat direction moves."""
        centre = value[..., None]
        if self.method == "delta":
            samples = centre + _DELTA_STEP * np.concatenate([samples, -samples], axis=-1)
        unmoved = centre.repeat(1 + 2 * self.k_flat, axis=-1)
        return np.concatenate([unmoved, centre + shifts, samples], axis=-1)


def is_open(value: Floats, steps: Floats) -> Bools:
    """Mark the values that a flat direction moves."""
    with np.errstate(invalid="ignore"):
        return np.asarray((np.abs(steps) > _SENSITIVE * np.abs(value[..., None])).any(axis=-1))


def is_settled(steps: Floats, shifts: Floats) -> Bools:
    """Mark the values at a boundary: one way along each flat direction is nothing to its limit."""
    least = np.fmin(*np.split(np.abs(steps), 2, axis=-1)).max(axis=-1)
    return np.asarray(least < _SETTLED * np.abs(shifts).max(axis=-1, initial=0))


def in_deviates(fit: Estimates, changes: Floats) -> Floats:
    """Return the deviates of the fit's root that make these rows of changes to its parameters."""
    errors = np.linalg.norm(fit.root, axis=1)
    free = errors > 0
    scaled = fit.root[free] / errors[free, None]
    return np.linalg.lstsq(scaled, (changes[:, free] / errors[free]).T, rcond=1e-9)[0].T
