"""The levels of a frailty. Each holds whole subjects of one weight, in one partition."""

from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.partitions import exchanged
from statsmodels_msm.data.table import Table, factorize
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


def with_whole_levels(tables: Parts[Table], frailty: Frailty | None) -> Parts[Table]:
    """Move subjects between partitions, so that no level lies in several."""
    if not frailty or len(tables) == 1:
        return tables
    if frailty.group == tables.pick([0]).ask(getattr, "subject"):
        return tables
    levels = tables.derive(_row_levels, frailty)
    places: Parts[int] = Parts(range(len(tables)))
    homes = levels.derive(getitem, 1).joined(_homes).pick([0] * len(tables)).derive(getitem, places)
    split = tables.derive(_by_home, levels, homes, places)
    return exchanged(split, split.apply(list))


def _row_levels(table: Table, frailty: Frailty) -> tuple[Ints, list[Any]]:
    """Give each row one of its subject's levels, or -1. The rules for levels are applied later."""
    subject, ids = factorize(table.frame[table.subject])
    codes, labels = factorize(table.column(frailty.group, f"the term {frailty.term}"))
    level = np.full(len(ids) + 1, -1)  # the last is for rows with no id
    np.maximum.at(level, subject, codes)
    return level[subject], list(map(plain, labels))


def _homes(labels: list[list[Any]]) -> list[Ints]:
    """Choose a partition for each one's levels. Those that have a level take turns."""
    holders: dict[Any, list[int]] = {}
    for place, own in enumerate(labels):
        for label in own:
            holders.setdefault(label, []).append(place)
    home = {label: own[turn % len(own)] for turn, (label, own) in enumerate(holders.items())}
    return [np.array([home[label] for label in own], dtype=int) for own in labels]


def _by_home(table: Table, levels: tuple[Ints, Any], homes: Ints, place: int) -> dict[int, Table]:
    home = np.append(homes, place)[levels[0]]
    return {to: table.take(np.flatnonzero(home == to)) for to in np.unique(home).tolist()}
