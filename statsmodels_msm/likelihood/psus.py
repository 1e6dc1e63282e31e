"""A sampling design over partitions. A PSU's subjects may lie in several."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from statsmodels_msm.data.frailty import Levels, subject_levels
from statsmodels_msm.fitting.sampling import (
    SamplingDesign,
    SamplingSummary,
    fitted_design,
    frailty_design,
)
from statsmodels_msm.likelihood.panels import Panels, dealt, spread
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, as_array
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.specification.agreement import together


class Members(NamedTuple):
    """The PSUs of one partition's subjects."""

    psus: Ints  # their numbers in the whole design
    shared: Bools  # whether each has subjects in another partition too
    scoring: sparse.csr_array  # (subjects, those PSUs): what a score is multiplied by in a total
    each: sparse.csr_array  # likewise: a subject's weight in one copy of its PSU


class Totals(NamedTuple):
    """A row for each of some PSUs, which may be sparse."""

    psus: Ints
    rows: Any


class Sampling:
    """The design of all the subjects. It holds a few numbers for each, in one part."""

    def __init__(
        self,
        panels: Panels,
        summary: SamplingSummary = SamplingSummary(),  # noqa: B008
        groups: Parts[Ints] | None = None,
        use_correction: bool = False,
    ) -> None:
        self.panels = panels  # with the table's own weights
        self.summary = summary
        self.groups = groups
        self._use_correction = use_correction

    @cached_property
    def design(self) -> Parts[SamplingDesign]:
        """One part, made on first need."""
        if self.levels and self.groups is None:
            return self.panels.weights.derive(frailty_design, self.summary, self.levels)
        stated = self.summary, self.groups, self._use_correction
        return self.panels.weights.derive(fitted_design, *stated)

    @cached_property
    def levels(self) -> Parts[Ints] | None:
        """One part: each subject's level of a frailty, unless every subject has its own."""
        frailty = self.panels.spec.design.frailty
        if not frailty or frailty.group == self.panels.spec.roles.subject:
            return None
        return together(self.panels.each, subject_levels, frailty).joined(_numbered_on)

    @property
    def copies(self) -> Floats:
        """How many subjects each one stands for, if the rows are all here."""
        self.panels.whole()
        return self.design.ask(getattr, "copies")

    @property
    def design_effect(self) -> float:
        """How far unequal survey weights inflate a variance."""
        return self.design.ask(getattr, "design_effect")

    @property
    def independence_notes(self) -> list[str]:
        """What to say of a p-value that ignores the design."""
        return self.design.ask(getattr, "independence_notes")

    @cached_property
    def members(self) -> Parts[Members]:
        """Each partition's PSUs."""
        subjects = self.panels.subjects
        return spread(self.design.derive(_members, subjects), len(subjects))

    def by_partition(self, function: Callable[[SamplingDesign], Floats]) -> Parts[Floats]:
        """Give each partition its own subjects' values of a function of the design."""
        return dealt(self.design.derive(function), self.panels.subjects)

    def completed(self, rows: Parts[Any]) -> list[Parts[Totals]]:
        """Turn each partition's rows by its own PSUs into totals that have each PSU once.

        Only the PSUs that span partitions are moved, to one more part.
        """
        own = rows.derive(_among, self.members, False)
        if not self._spans:
            return [own]
        return [own, rows.derive(_among, self.members, True).joined(added_by_psu)]

    def totals(self, scores: Parts[Any]) -> list[Parts[Totals]]:
        """Add up the subjects' unweighted scores, by their weights, into those of the PSUs."""
        return self.completed(scores.derive(lambda own, by: by.scoring.T @ own, self.members))

    def meat(self, scores: Parts[Any]) -> Floats:
        """Sum the outer products of the PSUs' totals, from each subject's unweighted score."""
        products = [found for totals in self.totals(scores) for found in totals.apply(_products)]
        return np.asarray(added(products) * self.design.ask(getattr, "correction"))

    @cached_property
    def _spans(self) -> bool:
        return any(self.members.apply(lambda members: members.shared.any()))


def _numbered_on(parts: list[Levels]) -> Ints:
    firsts = np.cumsum([0, *(len(own.labels) for own in parts[:-1])])
    return np.concatenate([own.of_subject + at for own, at in zip(parts, firsts, strict=True)])


def _members(design: SamplingDesign, subjects: Ints) -> list[Members]:
    psu = design.psu
    sizes = np.bincount(psu)
    scoring = design.score_weights(design.weights)
    each = design.weights / design.psu_copies[psu]
    found = []
    for own in starmap(slice, pairwise(np.cumsum([0, *subjects]))):
        psus, column, counts = np.unique(psu[own], return_inverse=True, return_counts=True)
        entries = column, np.arange(len(column) + 1)
        matrices = (sparse.csr_array((values[own], *entries)) for values in (scoring, each))
        found.append(Members(psus, counts < sizes[psus], *matrices))
    return found


def _among(rows: Any, members: Members, shared: bool) -> Totals:
    chosen = np.flatnonzero(members.shared == shared)
    rows = sparse.csr_array(rows) if sparse.issparse(rows) else rows
    return Totals(members.psus[chosen], rows if len(chosen) == len(members.psus) else rows[chosen])


def added_by_psu(parts: list[Totals]) -> Totals:
    """Add up the rows that the partitions have for each PSU."""
    psus, row = np.unique(np.concatenate([own.psus for own in parts]), return_inverse=True)
    stack = sparse.vstack if sparse.issparse(parts[0].rows) else np.vstack
    adding = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
    return Totals(psus, adding @ stack([own.rows for own in parts]))


def _products(totals: Totals) -> Floats:
    return as_array(totals.rows.T @ totals.rows)
