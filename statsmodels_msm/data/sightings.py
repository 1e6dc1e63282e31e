"""The rows that show a living state, or one of several, at a time that the state did not choose."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm.data.cleaning import read_schemes, read_states
from statsmodels_msm.data.columns import read_numbers, read_subjects
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.times import read_time
from statsmodels_msm.data.weights import weights_by_row
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.schemes import WHOLE_TABLE, is_dated_move, is_prompted, is_visit
from statsmodels_msm.specification.specification import Specification


class Sightings(NamedTuple):
    """Such rows, with their covariates. `subject` is a position in `ids`."""

    allowed: Bools  # the states that each may be in, as (rows, states)
    time: Floats
    columns: Columns
    weights: Floats
    subject: Ints
    ids: pd.Index
    weighed_at: Ints  # the table's row that gave each one its weight
    incomplete: int  # rows that are left out, as a covariate is missing
    maybe_dead: int  # and as their code allows an absorbing state, and only some living ones


def read_sightings(panel: Panel, spec: Specification, columns: Columns) -> Sightings:
    """Gather first rows and scheduled visits from the whole table, where some are seen once.

    `columns` are on the table's rows. A value that is missing holds from the row before.
    """
    table = panel.table
    roles = spec.roles
    codes = panel.codes
    subject, ids = read_subjects(table)
    time = read_time(table, roles, subject)
    code = read_states(table, roles, codes)
    rows = np.flatnonzero((subject >= 0) & np.isfinite(time) & (code >= 0))
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    by_subject = subject[rows]
    held = pd.DataFrame({name: own[rows] for name, own in columns.items()}, range(len(rows)))
    held = held.groupby(by_subject).ffill() if columns else held
    weights = np.ones(len(rows))
    weighed_at = rows
    if (row_weights := weights_by_row(table, roles, subject)) is not None:
        # A last row opens no interval, and so may have no weight of its own.
        lacking = np.isnan(row_weights[rows]) & last_of_run(by_subject) & ~first_of_run(by_subject)
        weighed_at = np.where(lacking, np.roll(rows, 1), rows)
        weights = row_weights[weighed_at]
    elif roles.weights is not None:
        given = pd.Series(read_numbers(table, roles.weights)[rows])
        weights = given.groupby(by_subject).transform("max").to_numpy()

    scheme = read_schemes(table, roles)[rows]
    allowed = codes.masks[code[rows]]
    graph = codes.graph
    living = graph.living
    selected = is_prompted(scheme)  # by their state, even if they are first rows
    if roles.scheme not in WHOLE_TABLE:
        selected |= is_dated_move(scheme) & allowed[:, graph.target[list(graph.dated)]].any(axis=1)
    usable = (is_visit(scheme) | first_of_run(by_subject)) & ~selected & (weights > 0)
    usable &= allowed[:, living].any(axis=1) & ~allowed[:, living].all(axis=1)
    usable &= spec.observation.taken_as_true(np.isin(rows, panel.row[panel.certain]))
    repeats = pd.DataFrame({"subject": by_subject, "time": time[rows], "usable": usable})
    usable &= ~repeats.duplicated().to_numpy()
    maybe_dead = usable & allowed[:, ~living].any(axis=1)
    usable &= ~maybe_dead
    complete = np.isfinite(held.to_numpy(dtype=float)).all(axis=1)
    kept = usable & complete
    columns = {name: held[name].to_numpy()[kept] for name in columns}
    by_row = allowed[kept], time[rows][kept], columns, weights[kept], by_subject[kept]
    left_out = int(np.sum(usable & ~complete)), int(maybe_dead.sum())
    return Sightings(*by_row, ids, weighed_at[kept], *left_out)
