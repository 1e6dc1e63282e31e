"""A long table to which rows are added."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown
from statsmodels_msm.data.columns import read_subjects
from statsmodels_msm.data.reshaping.tables import InputTable, require_label, stacked_labels
from statsmodels_msm.data.table import Table, TableLike, factorize
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.labels import positions, tidied
from statsmodels_msm.specification.schemes import SCHEMES


class LongTable(InputTable):
    """`person` places each subject in `person_ids`: from_episodes() splits a person at a gap."""

    def __init__(self, data: TableLike, subject: Hashable, time: Hashable, state: Hashable) -> None:
        super().__init__(data, subject)
        self.time = time
        self.state = state
        self.column(time, "`time`")
        self.column(state, "`state`")
        if len({subject, time, state}) < 3:
            raise SpecificationError(
                "`subject`, `time` and `state` must be three different columns."
            )
        self.person: Ints = np.arange(len(self.ids))
        self.person_ids = self.ids
        if self.after_gap(self.ids).any():
            original = f"original_{subject}"
            by_row, self.person_ids = read_subjects(Table(self.frame, original))
            self.refuse(by_row < 0, f"Every row needs its {shown(original)}.", "Fill it in.")
            self.person[self.who] = by_row

    def by_subject(self, values: Floats, name: Any) -> Floats:
        """Return each subject's one value, from whichever of their person's rows hold it."""
        found = pd.Series(values).groupby(self.person[self.who]).max().to_numpy()[self.person]
        rule = f"A subject has one {shown(name)}."
        self.refuse(
            values < found[self.who], rule, "Give all their rows the same, or none.", [name]
        )
        return np.asarray(found)

    def read_measured(self, given: Any, other: Table | None = None) -> list[Any]:
        """Check the columns in `measured`, which may be those of an `other` table."""
        names = [] if given is None else as_list(given)
        for name in names:
            holder = other if other and other.has(name) and not self.has(name) else self
            holder.column(name, "`measured`")
            if name in (self.subject, self.time, self.state):
                raise SpecificationError(
                    f"`measured` cannot hold {shown(name)}: every row needs that. Leave it out."
                )
        return names

    def read_states(self, new: dict[str, Any], *more: pd.Series) -> tuple[Ints, pd.Index]:
        """Return the codes of the rows' states, of `new` labels and of any more; and all labels."""
        for where, label in new.items():
            require_label(label, where)
        if len(set(map(tidied, new.values()))) < len(new):
            raise SpecificationError(f"{' and '.join(new)} must be different labels.")
        added = pd.Series(list(new.values()), dtype=object)
        return stacked_labels([self.frame[self.state], added, *more])

    def scheme_columns(self) -> Iterator[tuple[Any, Ints]]:
        """Find the columns that say how each interval was observed, and read them as a fit does."""
        for name in self.other_columns():
            if self.frame[name].dtype.kind not in "OSU":
                continue
            try:
                codes, values = factorize(self.frame[name])
            except DataError:  # a list is no scheme
                continue
            if values and all(positions([one], SCHEMES, any_case=True) != [-1] for one in values):
                yield name, np.array([*positions(values, SCHEMES, any_case=True), -1])[codes]

    def copy_rows(
        self, rows: Ints, time: Floats, code: Ints, labels: pd.Index, new: Bools, blank: list[Any]
    ) -> pd.DataFrame:
        """Copy rows, with these times and states. The `blank` columns are empty on `new` ones."""
        frame = self.frame.take(rows).reset_index(drop=True)
        frame[self.time] = self.scale.write(time)
        complete = code.min() >= 0
        frame[self.state] = labels.take(code) if complete else pd.Series(labels).reindex(code).array
        for name in filter(self.has, blank):
            frame[name] = frame[name].mask(new)
        return frame
