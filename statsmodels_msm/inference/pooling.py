"""Rubin's rules, for parameters and for predictions from fits to imputed tables."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.uncertainty import Auxiliary
from statsmodels_msm.prediction.values import LabelledValues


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
        count, apart = len(self.estimates), self.estimates - self.mean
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
        whole, share = self.complete_df, np.nan_to_num(self.missing)
        observed = (whole + 1) / (whole + 3) * whole * np.maximum(1 - share, 1e-12)
        return 1 / (share**2 / (len(self.estimates) - 1) + 1 / observed)

    def reach(self, alpha: float) -> Floats:
        """Return the half-width of each interval."""
        return special.stdtrit(self.df, 1 - alpha / 2) * self.error

    def joint(self, values: Floats) -> tuple[float, int, float]:
        """Return F and its degrees of freedom, by Li, Raghunathan and Rubin (1991)."""
        scale, count = np.where(self.error > 0, self.error, 1), len(self.estimates)
        sizes, axes = np.linalg.eigh(self.within / np.outer(scale, scale))
        root = (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])).T / scale
        rank = len(root)
        if not rank:
            return np.nan, 0, np.nan
        extra, total = max(np.trace(root @ self.added @ root.T) / rank, 1e-12), rank * (count - 1)
        statistic = np.sum((root @ (self.mean - values)) ** 2) / (rank * (1 + extra))
        if total > 4:
            df = 4 + (total - 4) * (1 + (1 - 2 / total) / extra) ** 2
        else:
            df = total * (1 + 1 / rank) * (1 + 1 / extra) ** 2 / 2
        return float(statistic), rank, float(min(df, self.complete_df))


def pooled_values(parts: Sequence[LabelledValues]) -> LabelledValues:
    """Average predictions, with samples whose variance is Rubin's total."""
    first, count = parts[0], len(parts)
    value = first.value + np.mean([part.value - first.value for part in parts], axis=0)
    apart = np.stack([part.value - value for part in parts], axis=-1)
    linear = None
    if first.method == "delta":
        between = apart * np.sqrt((1 + 1 / count) / (count - 1))
        samples = np.concatenate([*(part.samples / np.sqrt(count) for part in parts), between], -1)
    else:  # together the draws hold (m - 1) / m of the variance between fits, and need (m + 1) / m
        more = apart * (np.sqrt((count + 1) / (count - 1)) - 1)
        samples = np.concatenate(
            [part.samples + more[..., [at]] for at, part in enumerate(parts)], -1
        )
        samples = samples.clip(*(end[..., None] for end in first.range))
        if any(part.linear is not None for part in parts):
            centres = apart + more
            linear = np.concatenate(
                [part.changes + centres[..., [at]] for at, part in enumerate(parts)], -1
            )
    keys = "".join(part.key + part.auxiliary.key for part in parts)
    # Notes that differ only in their figures are given once.
    notes = {re.sub(r"[\d.,]+", "", note): note for part in parts for note in part.notes}
    return replace(
        first,
        value=value,
        phases=pooled_values([part.phases for part in parts if part.phases])
        if first.phases
        else None,
        samples=samples,
        linear=linear,
        shifts=np.concatenate([part.shifts for part in parts], axis=-1) / np.sqrt(count),
        steps=np.concatenate([part.steps for part in parts], axis=-1),
        absurd=np.any([part.absurd for part in parts], axis=0),
        withheld=np.any([part.withheld for part in parts], axis=0),
        key=hashlib.sha256(keys.encode()).hexdigest(),
        auxiliary=Auxiliary(),
        notes=(*notes.values(), f"Pooled over {count} imputations."),
        extras={
            name: np.mean([part.extras[name] for part in parts], axis=0)
            if name == "alive_at_end"
            else own
            for name, own in first.extras.items()
        },
        keeps_missing=any(part.keeps_missing for part in parts),
    )
