"""Rubin's rules, for parameters and for predictions from fits to imputed tables."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.student import adjusted_df, pooled_df
from statsmodels_msm.prediction.uncertainty import Auxiliary
from statsmodels_msm.prediction.values import LabelledValues

_REPEATED = 1e-10  # of a variance: a restriction with less of its own only repeats the others


class Imputed(NamedTuple):
    """Each fit's estimates, as (fits, values), and their mean covariance."""

    estimates: Floats
    within: Floats
    complete_df: float  # of a test on complete data

    def of(self, rows: Floats) -> "Imputed":
        """Return the same for linear functions. One that involves an unidentified value is NaN."""
        open_ = (rows != 0) @ np.isnan(self.within.diagonal())
        within = rows @ np.nan_to_num(self.within) @ rows.T
        within[open_] = within[:, open_] = np.nan
        return Imputed(self.estimates @ rows.T, within, self.complete_df)

    @property
    def mean(self) -> Floats:
        """The pooled estimates."""
        return self.estimates[0] + np.mean(self.estimates - self.estimates[0], axis=0)

    @property
    def added(self) -> Floats:
        """The covariance that the missing values add: (1 + 1/m) times that between fits."""
        count = len(self.estimates)
        apart = self.estimates - self.mean
        return (1 + 1 / count) * apart.T @ apart / (count - 1)

    @property
    def error(self) -> Floats:
        """The pooled standard errors."""
        return np.sqrt(np.maximum((self.within + self.added).diagonal(), 0))

    @property
    def missing(self) -> Floats:
        """The share of each variance that is due to missing values."""
        return self.added.diagonal() / np.where(self.error > 0, self.error**2, np.nan)

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's (1999) degrees of freedom."""
        return pooled_df(np.nan_to_num(self.missing), len(self.estimates) - 1, self.complete_df)

    def joint(self, values: Floats) -> tuple[float, int, float]:
        """Return the F of Li, Raghunathan and Rubin (1991), and its degrees of freedom."""
        scale = np.where(self.error > 0, self.error, 1)
        sizes, axes = np.linalg.eigh(self.within / np.outer(scale, scale))
        free = sizes > _REPEATED
        root = (axes[:, free] / np.sqrt(sizes[free])).T / scale
        rank = len(root)
        if not rank:
            return np.nan, 0, np.nan
        extra = np.trace(root @ self.added @ root.T) / rank
        statistic = np.sum((root @ (self.mean - values)) ** 2) / (rank * (1 + extra))
        return float(statistic), rank, float(self._joint_df(rank, extra))

    def _joint_df(self, rank: int, extra: float) -> Any:
        """Return Reiter's (2007) degrees of freedom where they exist, else Barnard and Rubin's."""
        total = rank * (len(self.estimates) - 1)
        if rank > 1 and total > 4:
            a = extra * total / (total - 2)
            c1 = adjusted_df(self.complete_df) - 2 * (1 + a)
            c2 = adjusted_df(self.complete_df) - 4 * (1 + a)
            if c2 > 0:
                series = c1 / (1 + a) ** 2 + (8 * c1 / c2 + 4) / (1 + a)
                series += 4 / c1 + 16 * c1 / c2**2 + 8 / c2
                return 4 + c2 / (1 + a**2 * series / (total - 4))
        return pooled_df(extra / (1 + extra), total * (1 + 1 / rank) / 2, self.complete_df)


def _in_turn(samples: Sequence[Floats]) -> Floats:
    """Take a sample from each fit in turn. One that has fewer deviates gives zeros."""
    *shape, most = max(one.shape for one in samples)
    found = np.zeros((*shape, most * len(samples)))
    for at, one in enumerate(samples):
        found[..., at :: len(samples)][..., : one.shape[-1]] = one
    return found


def pooled_values(parts: Sequence[LabelledValues]) -> LabelledValues:
    """Average predictions. Each fit's own values and samples are kept, for Rubin's rules."""
    first = parts[0]
    count = len(parts)
    value = first.value + np.mean([part.value - first.value for part in parts], axis=0)
    linear = None
    if any(part.linear is not None for part in parts):
        linear = _in_turn([part.changes for part in parts])
    most_auxiliary = max(part.auxiliary.size for part in parts)
    if first.method == "delta":  # auxiliary deviates come after those of every fit
        cuts = ((part.samples, part.samples.shape[-1] - part.auxiliary.size) for part in parts)
        split = [np.split(samples, [cut], axis=-1) for samples, cut in cuts]
        drawn = np.concatenate([_in_turn(some) for some in zip(*split, strict=True)], axis=-1)
    else:
        drawn = _in_turn([part.samples for part in parts])
    keys = "".join(part.key for part in parts)
    auxiliary = Auxiliary("".join(part.auxiliary.key for part in parts), count * most_auxiliary)
    # Notes that differ only in their figures are given once.
    notes = {re.sub(r"[\d.,]+", "", note): note for part in parts for note in part.notes}
    phases = [part.phases for part in parts if part.phases] if first.phases else []
    extras = dict(first.extras)
    if "alive_at_end" in extras:
        extras["alive_at_end"] = np.mean([part.extras["alive_at_end"] for part in parts], axis=0)
    return replace(
        first,
        value=value,
        phases=pooled_values(phases) if phases else None,
        samples=drawn,
        imputed=np.stack([part.value for part in parts], axis=-1),
        linear=linear,
        shifts=np.concatenate([part.shifts for part in parts], axis=-1) / np.sqrt(count),
        steps=np.concatenate([part.steps for part in parts], axis=-1),
        nonlinear_draws=np.any([part.nonlinear_draws for part in parts], axis=0),
        withheld=np.any([part.withheld for part in parts], axis=0),
        key=hashlib.sha256(keys.encode()).hexdigest() if keys else "",
        auxiliary=auxiliary,
        notes=(*notes.values(), f"Pooled over {count} imputations."),
        extras=extras,
        df=min(part.df for part in parts),
        keeps_missing=any(part.keeps_missing for part in parts),
    )
