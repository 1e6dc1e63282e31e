"""The rows of a table that are still in play while it is checked."""

from dataclasses import dataclass, field
from typing import Any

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
    emission_columns: Columns = field(default_factory=dict)  # what each row holds of hidden states

    def select(self, chosen: Ints) -> None:
        """Keep these rows, in this order."""
        for name in ("row", "subject", "time", "code", "scheme"):
            setattr(self, name, getattr(self, name)[chosen])
        self.columns = take(self.columns, chosen)
        self.emission_columns = take(self.emission_columns, chosen)

    def drop(self, unwanted: Bools, reason: str) -> None:
        """Remove rows, and count them."""
        self.report[reason] = int(unwanted.sum())
        if unwanted.any():
            self.select(np.flatnonzero(~unwanted))

    def describe(self, at: int) -> str:
        """Show a row's state and time as the user gave them."""
        cells = {name: column.iloc[self.row[at]] for name, column in self.table.frame.items()}
        state = "a row" if self.roles.state is None else f"state {cells[self.roles.state]}"
        return f"{state} at {self.roles.time} {cells[self.roles.time]}"

    def refuse_after(self, marked: Ints, rule: str, remedy: str) -> None:
        """Refuse these rows, if there are any, as they cannot follow the row before them."""

        def detail(at: int) -> str:
            earlier = marked[at] - 1
            label = self.table.label(self.row[earlier])
            return f"{self.describe(marked[at])}, after {self.describe(earlier)} in row {label}"

        if marked.size:
            raise self.table.broken(rule, self.row[marked], remedy, detail)

    def incomplete(self, lacking: dict[Any, Bools], rule: str, remedy: str) -> DataError:
        """Build the error for rows whose values in these columns are marked."""
        marked = np.flatnonzero(np.any(list(lacking.values()), axis=0))

        def detail(at: int) -> str:
            names = [name for name in lacking if lacking[name][marked[at]]]
            return self.table.cells(names, self.row[marked[at]])

        return self.table.broken(rule, self.row[marked], remedy, detail)
