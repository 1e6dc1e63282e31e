"""The panels of all a table's partitions, and the ways to ask something of them together.

Counts are added up. A rough figure comes from an excerpt. What needs a number or two of every
subject at once gets them in one part, which on a cluster stays on a worker.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import withheld
from statsmodels_msm.data.cleaning import Wanted, read_panel
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError, DataWarning
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts, Result, added
from statsmodels_msm.specification.specification import Specification

_EXCERPT = 200_000  # intervals: as many as any rough figure is taken from on one machine
_OF_EACH_KIND = 30  # subjects with each pair of successive codes, whom an excerpt should have
IN_PANDAS = (
    "Fit a pandas table for this: data.compute(), or if that is too large, some of its subjects."
)


class Panels:
    """One panel for each partition that has a subject, in the order of the ids."""

    def __init__(self, spec: Specification, every: Parts[Panel]) -> None:
        self.spec = spec
        self.every = every  # with those whose tables add nothing to the likelihood
        sizes = np.array(every.apply(lambda panel: (len(panel.ids), len(panel.row))))
        every.keep(spec)
        self._kept = np.flatnonzero(sizes[:, 0]).tolist()
        self.each = self.in_fit(every)
        self.subjects: Ints = sizes[self._kept, 0]
        intervals = int(sizes[:, 1].sum() - sizes[:, 0].sum())
        self.thinning = intervals // _EXCERPT + 1 if len(self._kept) > 1 else 1
        self._source: tuple[Panels, Callable[[Panel], Panel]] | None = None

    def in_fit(self, parts: Parts[Result]) -> Parts[Result]:
        """Of a value for `every` partition, keep those of `each` that has a subject."""
        return parts.pick(self._kept)

    def whole(self, what: str = "This", remedy: str = IN_PANDAS) -> Panel:
        """Return the panel of a pandas table. Refuse `what` if the rows are in partitions."""
        if not self.every.is_whole:
            raise DataError(
                f"{what} needs all the subjects' rows in one place, and those of a Dask table stay "
                f"in their partitions. {remedy}"
            )
        panel: Panel = self.every.held[0]
        return panel

    def refuse_executor(self, executor: Any) -> None:
        """Refuse to send partitions elsewhere."""
        if executor is not None:
            self.whole("An `executor`", "Leave it out: the cluster already shares each pass.")

    def changed(self, change: Callable[[Panel], Panel], spec: Specification) -> "Panels":
        """Return the same subjects, with a change that is made to each on its own."""
        other = Panels(spec, self.every.derive(lambda one: change(one) if len(one.ids) else one))
        other._source = self, change
        return other

    def total(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Add up `function(panel, *arguments)`, or each member if that is a tuple."""
        return added(self.each.apply(function, *arguments))

    def roughly(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Return `function(excerpt, *arguments)`."""
        return self.excerpt.ask(function, *arguments)

    @cached_property
    def excerpt(self) -> Parts[Panel]:
        """One panel of subjects from every partition, weighted up. A small table's has all.

        Subjects with a rare state or move are the likelier to be in it, and weigh the less.
        """
        if len(self.each) == 1:
            return self.each
        if self._source:
            panels, change = self._source
            return panels.excerpt.derive(change)
        seeds: Parts[int] = Parts(range(len(self.each)))
        counts = self.total(_count_kinds)
        chances = np.clip(_OF_EACH_KIND / np.maximum(counts, 1), 1 / self.thinning, 1)
        rows = self.each.derive(_some_rows, chances, seeds)
        return rows.joined(_read_again, self.spec, int(self.subjects.sum()))

    def by_subject(self, values: Parts[Any]) -> Parts[Any]:
        """Join each partition's array by subject into one part."""
        return values if len(self.each) == 1 else values.joined(np.concatenate)

    def gathered(self, values: Parts[Floats]) -> Floats:
        """Bring an array by subject here, as only a user may ask."""
        return np.concatenate(values.apply(np.asarray))

    @cached_property
    def ids(self) -> pd.Index:
        """Every subject's id, brought here."""
        first, *others = self.each.apply(getattr, "ids")
        return first.append(others) if others else first

    @cached_property
    def weights(self) -> Parts[Floats]:
        """One part: every subject's weight."""
        return self.by_subject(self.each.derive(getattr, "weights"))


def _kinds(panel: Panel) -> Ints:
    """Code each row with the next, or with itself if it opens no interval."""
    following = np.where(panel.opens, np.roll(panel.code, -1), panel.code)
    return panel.code.astype(int) * len(panel.codes.labels) + following


def _count_kinds(panel: Panel) -> Ints:
    """Count the subjects who have a row of each kind."""
    size = len(panel.codes.labels) ** 2
    return np.bincount(
        pd.unique(panel.subject.astype(int) * size + _kinds(panel)) % size, minlength=size
    )


def _some_rows(panel: Panel, chances: Floats, seed: int) -> tuple[pd.DataFrame, Floats]:
    """Draw subjects, each with the chance of their rarest kind. Return their rows and chances."""
    chance = np.maximum.reduceat(chances[_kinds(panel)], panel.firsts)
    chosen = np.random.default_rng(seed).random(len(chance)) < chance
    subject, ids = pd.factorize(panel.table.frame[panel.table.subject])
    by_id = np.zeros(len(ids) + 1)  # the last is for rows with no id
    by_id[subject[panel.row[panel.firsts[chosen]]]] = chance[chosen]
    by_row = by_id[subject]
    return panel.table.frame[by_row > 0], by_row[by_row > 0]


def _read_again(
    drawn: list[tuple[pd.DataFrame, Floats]], spec: Specification, subjects: int
) -> Panel:
    frames, chances = zip(*(own for own in drawn if len(own[0])), strict=True)
    with withheld(DataWarning):  # given once already
        panel = read_panel(Table(pd.concat(frames), spec.roles.subject), Wanted.of(spec))
    stands_for = 1 / np.concatenate(chances)[panel.row[panel.firsts]]
    return replace(panel, weights=panel.weights * stands_for * (subjects / stands_for.sum()))


def spread(items: Parts[Sequence[Any]], count: int) -> Parts[Any]:
    """Make a part of each item of one part."""
    places: Parts[int] = Parts(range(count))
    return items.pick([0] * count).derive(getitem, places)


def dealt(values: Parts[Any], subjects: Ints) -> Parts[Any]:
    """Undo `by_subject`, given the number of subjects in each partition."""
    return spread(values.derive(np.split, np.cumsum(subjects)[:-1]), len(subjects))
