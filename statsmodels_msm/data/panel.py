"""The checked panel: rows sorted by subject and time, and the intervals between them."""

import hashlib
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from statsmodels_msm.data.table import Table
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run
from statsmodels_msm.specification.column_types import Columns, ColumnType
from statsmodels_msm.specification.options import Codes


@dataclass(frozen=True)
class Panel:
    """The rows that the likelihood uses. Each starts or ends an interval."""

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
    weights: Floats  # by subject
    report: dict[str, int]

    @cached_property
    def starts(self) -> Ints:
        """The row that starts each interval. The next row ends it."""
        return np.flatnonzero(self.opens)

    @cached_property
    def firsts(self) -> Ints:
        """Each subject's first row."""
        return np.flatnonzero(first_of_run(self.subject))

    @property
    def lasts(self) -> Ints:
        """Each subject's last row."""
        return np.append(self.firsts[1:], len(self.row)) - 1

    @property
    def state(self) -> Ints:
        """Each row's state, or -1 where it is censored."""
        return np.where(self.codes.known, self.codes.masks.argmax(axis=1), -1)[self.code]

    def losses(self) -> list[str]:
        """Say how much of the table was dropped."""
        return [
            f"{why.capitalize()}: {n:,}."
            for why, n in self.report.items()
            if n and "dropped" in why
        ]

    def pair_counts(self) -> Ints:
        """Count intervals by the codes at their two ends."""
        size, starts = len(self.codes.labels), self.starts
        pairs = self.code[starts] * size + self.code[starts + 1]
        return np.bincount(pairs, minlength=size**2).reshape(size, size)

    def fingerprint(self) -> str:
        """Digest the observations, so that fits on different ones are told apart."""
        labels = np.array([zlib.crc32(str(label).encode()) for label in self.codes.labels])
        digest = hashlib.sha256()
        for part in (self.time, labels[self.code], self.opens, self.weights):
            digest.update(np.ascontiguousarray(part, dtype="<f8").data)
        digest.update(self.scheme[self.starts + 1].astype(np.int8).data)
        return digest.hexdigest()
