"""The rows of a table that are still in play while it is checked."""

from dataclasses import dataclass, field

import numpy as np

from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.options import Roles


@dataclass
class Rows:
    """The rows still in play, as parallel arrays, and the count of those that went."""

    table: Table
    roles: Roles
    row: Ints
    subject: Ints
    time: Floats
    code: Ints
    scheme: Ints
    columns: Columns
    report: dict[str, int] = field(default_factory=dict)

    def select(self, chosen: Ints) -> None:
        """Keep these rows, in this order."""
        for name in ("row", "subject", "time", "code", "scheme"):
            setattr(self, name, getattr(self, name)[chosen])
        self.columns = take(self.columns, chosen)

    def drop(self, unwanted: Bools, reason: str) -> None:
        """Remove rows, and count them."""
        self.report[reason] = int(unwanted.sum())
        if unwanted.any():
            self.select(np.flatnonzero(~unwanted))

    def describe(self, at: int) -> str:
        """Show a row's state and time as the user gave them."""
        cells = self.table.frame[[self.roles.state, self.roles.time]].iloc[[self.row[at]]]
        return f"state {cells.iloc[0, 0]} at {self.roles.time} {cells.iloc[0, 1]}"

    def after_previous(self, rule: str, marked: Ints, remedy: str) -> DataError:
        """Build the error for rows that cannot follow the row before them."""

        def detail(at: int) -> str:
            earlier = marked[at] - 1
            label = self.table.label(self.row[earlier])
            return f"{self.describe(marked[at])}, after {self.describe(earlier)} in row {label}"

        return self.table.broken(rule, self.row[marked], remedy, detail)
