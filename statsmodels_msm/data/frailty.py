"""The levels of a frailty. Each holds whole subjects of one weight, in one partition."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import factorize
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.design_frailty import Frailty
from statsmodels_msm.specification.labels import plain

_SAME_WEIGHT = 1e-9  # a relative difference that rounding can make


class Levels(NamedTuple):
    """Each subject's level, and the labels of those, in the order in which the subjects come."""

    of_subject: Ints
    labels: pd.Index

    @property
    def firsts(self) -> Ints:
        """Each level's first subject."""
        return np.unique(self.of_subject, return_index=True)[1]


def subject_levels(panel: Panel, frailty: Frailty) -> Levels:
    """Read the levels, from a column that may be empty on some of a subject's rows."""
    table = panel.table
    if panel.relative is not None:
        table.refuse(
            panel.relative != 1,
            f"With {frailty.term}, a subject's intervals must have one weight, as the likelihood "
            "does not split between them.",
            "Give all of a subject's rows the same weight, such as that of the first.",
        )
    if frailty.group == table.subject:
        return Levels(np.arange(len(panel.ids)), panel.ids.rename(frailty.group))
    column = table.column(frailty.group, f"the term {frailty.term}").iloc[panel.row]
    codes, labels = factorize(column)
    level = np.full(len(panel.ids), -1)
    np.maximum.at(level, panel.subject, codes)
    own = level[panel.subject]
    table.refuse(
        panel.row[(own < 0) | ((codes >= 0) & (codes != own))],
        f"Each subject must have one level of {frailty.term}, not several or none.",
        "Give all of a subject's rows the same value. For a level that changes, use random().",
    )
    level, used = pd.factorize(level)
    found = Levels(level, pd.Index([plain(labels[at]) for at in used], name=frailty.group))
    weights = panel.weights[found.firsts][level]
    table.refuse(
        panel.row[panel.firsts[np.abs(panel.weights - weights) > _SAME_WEIGHT * weights]],
        f"The subjects in a level of {frailty.term} must have one weight, which is the level's.",
        "Give them the same weight. If a weight counts subjects within a level, write out each "
        "with an id of its own.",
    )
    return found


def require_whole_levels(levels: Parts[Levels], frailty: Frailty, subject: Any) -> None:
    """Refuse a level whose subjects lie in several partitions."""
    if len(levels) == 1 or frailty.group == subject:
        return
    split: list[Any] = levels.derive(getattr, "labels").joined(_repeated).ask(list)
    if split:
        raise DataError(
            f"The subjects in a level of {frailty.term} must lie in one partition, and those of "
            f"{shown(split[0])} do not. Fit a pandas table: data.compute()."
        )


def _repeated(labels: list[pd.Index]) -> list[Any]:
    every = labels[0].append(labels[1:])
    return list(map(plain, every[every.duplicated()][:1]))
