"""The checked panel: rows sorted by subject and time, and the intervals between them."""

import hashlib
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from statsmodels_msm.data.occupancy import Occupancy
from statsmodels_msm.data.table import Table
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run, hashed
from statsmodels_msm.specification.column_types import Columns, ColumnType, borrowed, take
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import Codes
from statsmodels_msm.specification.schemes import is_watched
from statsmodels_msm.specification.stay import ENTERED
from statsmodels_msm.specification.submodels import ObservationModel, Outcome


@dataclass(frozen=True)
class Panel:
    """The rows that the likelihood uses. Each starts or ends an interval.

    The row of a subject who is seen once is followed by a `blank` one. Only chains take the moment
    between them as an interval: it `opens`, but is not among the `starts`.
    """

    table: Table
    codes: Codes
    row: Ints  # position in the table
    subject: Ints  # position in `ids`
    time: Floats
    code: Ints  # position in `codes.labels`
    scheme: Ints  # how the interval that ends here was observed
    opens: Bools  # whether an interval runs from here to the next row
    columns: Columns  # a row that opens no interval repeats the one before it
    last_columns: Columns  # what those rows really held, where they held anything
    types: dict[str, ColumnType]
    ids: pd.Index
    weights: Floats  # by subject: if its intervals differ, the first one's
    report: dict[str, int]
    emission_columns: Columns  # each row's own outcomes, and the submodels' covariates
    emission_types: dict[str, ColumnType]
    certain: Bools  # whether it is recorded without error
    entering: Bools  # whether its state is drawn from `initial`
    delayed: Ints  # the table's rows of deaths that were put just after a row at the same time
    relative: Floats | None  # if weights differ by row: those of the table's, over their subjects'

    def weights_at(self, rows: Ints) -> Floats:
        """Return the weights of the intervals that these rows open."""
        weights = self.weights[self.subject[rows]]
        return weights if self.relative is None else weights * self.relative[self.row[rows]]

    @cached_property
    def blank(self) -> Bools:
        """Whether each row only repeats the one before it, and is no observation."""
        return ~first_of_run(self.row) & ~first_of_run(self.subject)

    @cached_property
    def starts(self) -> Ints:
        """The row that starts each interval. The next row ends it."""
        return np.flatnonzero(self.opens & ~np.roll(self.blank, -1))

    @cached_property
    def changes(self) -> Ints:
        """Those of the `starts` whose interval ends in another recorded state."""
        return self.starts[np.diff(self.state)[self.starts] != 0]

    def known_pairs(self) -> tuple[Ints, Ints]:
        """Return the rows of known state that follow each other, across any censored rows."""
        known = np.flatnonzero((self.state >= 0) & ~self.blank)
        run = np.cumsum(~np.roll(self.opens, 1))
        joined = np.flatnonzero(np.diff(run[known]) == 0)
        return known[joined], known[joined + 1]

    @cached_property
    def firsts(self) -> Ints:
        """Each subject's first row."""
        return np.flatnonzero(first_of_run(self.subject))

    @property
    def lasts(self) -> Ints:
        """Each subject's last row."""
        return np.append(self.firsts, len(self.row))[1:] - 1

    @cached_property
    def state_set(self) -> Ints:
        """Each row's position among `codes.compatible_states`."""
        return self.codes.state_sets(self.code, self.certain)

    @cached_property
    def during(self) -> Bools:
        """The states that the interval from each row may pass through, as (rows, states)."""
        return Occupancy(self.code, self.scheme, self.codes, self.opens, self.certain).during

    def occupied(self, starts: Ints) -> Bools:
        """Mark the states that any of these intervals may pass through."""
        return np.asarray(self.during[starts].any(axis=0))

    @property
    def entered(self) -> Floats:
        """With a stay clock, the `time` at which each row's state was entered."""
        return self.columns[ENTERED]

    def informs(self, submodel: ObservationModel) -> Bools:
        """Mark the rows whose likelihood has a term from a submodel."""
        found = submodel.informed_by(self.entering, self._fallible, self.emission_columns)
        return found & ~self.blank

    @cached_property
    def _fallible(self) -> Bools:
        """Whether the chance of each row's record depends on those of the errors."""
        counted = np.roll(self.opens, 1) | self.entering
        return self.codes.fallible[self.code] & ~self.certain & counted

    def measurements(self, outcome: Outcome) -> tuple[Floats, Floats, Floats]:
        """Return an outcome's values, trials and weights, on the rows that have it."""
        rows = self.informs(outcome)
        trials = outcome.trials_in(self.emission_columns, len(rows))
        y = self.emission_columns[outcome.name]
        return y[rows], trials[rows], self.weights[self.subject[rows]]

    @cached_property
    def state(self) -> Ints:
        """Each row's recorded state, or -1 if censored. A watched stay goes on through a code."""
        state = np.where(self.codes.known, self.codes.masks.argmax(axis=1), -1)[self.code]
        rows = np.flatnonzero((state < 0) & is_watched(self.scheme) & np.roll(self.opens, 1))
        while (rows := rows[state[rows] < 0]).size:
            before = state[rows - 1]
            stayed = rows[(before >= 0) & self.codes.masks[self.code[rows], before]]
            if not stayed.size:
                break
            state[stayed] = state[stayed - 1]
        return state

    @property
    def lenders(self) -> dict[str, Ints]:
        """For each covariate with borrowed values, the table's row that holds each value."""
        names = [name for name in self.types if borrowed(name) in self.columns]
        lent = {name: self.columns[borrowed(name)] for name in names}
        return {name: np.where(at < 0, self.row, at).astype(np.intp) for name, at in lent.items()}

    def losses(self) -> list[str]:
        """Say how much of the table was dropped."""
        lost = {why: n for why, n in self.report.items() if n and "dropped" in why}
        return [f"{why.capitalize()}: {n:,}." for why, n in lost.items()]

    def divided(self, scale: float) -> "Panel":
        """Return the same rows, with their weights over a scale."""
        return replace(self, weights=self.weights / scale)

    def written_out(self, copies: Floats) -> "Panel":
        """Return the panel with every copy as a subject of its own, as simulation needs."""
        if copies.max() == 1:
            return self
        remedy = 'Weights count subjects. For survey weights, use cov_type="cluster".'
        require_within("simulated subjects", copies.sum(), remedy)
        original, copy = expand(copies.astype(np.intp))
        subject, rank = expand((self.lasts - self.firsts + 1)[original])
        rows = self.firsts[original][subject] + rank
        ids = [f"{one}#{at + 1}" for one, at in zip(self.ids[original], copy, strict=True)]
        closing = (np.cumsum(~self.opens) - 1)[rows[~self.opens[rows]]]
        names = ("row", "time", "code", "scheme", "opens", "certain", "entering")
        by_row = {name: getattr(self, name)[rows] for name in names}
        by_row |= {one: take(getattr(self, one), rows) for one in ("columns", "emission_columns")}
        own = pd.Index(ids, name=self.ids.name)
        each = (self.weights / copies)[original]
        held = take(self.last_columns, closing)
        return replace(self, subject=subject, last_columns=held, ids=own, weights=each, **by_row)

    @property
    def _varying(self) -> list[Floats]:
        return [] if self.relative is None else [self.relative[self.row]]

    def fingerprint(self, observation: ObservationSpec) -> str:
        """Digest the observations, so that fits on different ones are told apart."""
        labels = np.array([zlib.crc32(str(label).encode()) for label in self.codes.labels])
        digest = hashlib.sha256()
        for part in (self.time, labels[self.code], self.opens, self.weights, *self._varying):
            digest.update(np.ascontiguousarray(part, dtype="<f8").data)
        digest.update(self.scheme[self.starts + 1].astype(np.int8).data)
        digest.update(observation.first_state_digest)
        for name in sorted((outcome.name for outcome in observation.outcomes), key=str):
            values = np.nan_to_num(self.emission_columns[name], nan=np.inf)
            digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        return digest.hexdigest()

    def digest(self, observation: ObservationSpec) -> int:
        """Digest the same, as a sum over subjects that no partitioning or order can change."""
        if not len(self.row):
            return 0
        labels = np.array([zlib.crc32(str(label).encode()) for label in self.codes.labels])
        scheme = np.zeros(len(self.row), dtype=np.int64)
        scheme[self.starts + 1] = self.scheme[self.starts + 1]
        marks = (labels.astype(np.int64)[self.code] << 8) + 2 * scheme + self.opens
        names = sorted((outcome.name for outcome in observation.outcomes), key=str)
        outcomes = [np.nan_to_num(self.emission_columns[name], nan=np.inf) for name in names]
        histories = np.add.reduceat(
            hashed([self.time, marks, *outcomes, *self._varying]), self.firsts
        )
        first = np.full(len(histories), zlib.crc32(observation.first_state_digest))
        return int(hashed([histories >> np.uint64(11), self.weights, first]).sum())
