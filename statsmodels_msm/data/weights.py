"""The weights of subjects and, in a survey, of their intervals and replicates."""

from typing import Any

import numpy as np

from statsmodels_msm.data.columns import read_numbers
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.data.table import Table
from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.survey import Survey


def table_weights(table: Table, name: Any, subject: Ints, where: str = "`weights`") -> Floats:
    """Return a column of weights. A subject's gaps are filled if it has only one value."""
    if name is None:
        return np.ones(len(subject))
    given = read_numbers(table, name, where=where)
    gaps = np.isnan(given)
    if not gaps.any():
        return given
    least, most = np.full((2, subject.max() + 2), np.nan)  # the last is for rows with no id
    np.fmin.at(least, subject, given)
    np.fmax.at(most, subject, given)
    return np.where(gaps & (least == most)[subject], most[subject], given)


def replicate_weights(table: Table, survey: Survey, subject: Ints) -> Floats:
    """Return the replicates' weights, as (the table's rows, replicates)."""
    where = "the survey's `replicates`"
    return np.column_stack(
        [table_weights(table, name, subject, where) for name in survey.replicates or ()]
    )


def weights_by_row(table: Table, roles: Roles, subject: Ints) -> Floats | None:
    """Return a survey's weights on the fit's scale, for the table's rows. Others have None."""
    if roles.census is None:
        return None
    return table_weights(table, roles.weights, subject) / roles.census.weight_unit


def subject_weights(rows: Rows, count: int, by_row: Floats | None = None) -> Floats:
    """Return the weight of every subject, and drop those that have none."""
    if rows.roles.weights is None:
        return np.ones(count)
    weights = _constant(rows, count) if by_row is None else _first(rows, count, by_row[rows.row])
    rows.drop(~(weights[rows.subject] > 0), "rows dropped for a zero or missing weight")
    return weights


def _constant(rows: Rows, count: int) -> Floats:
    name = rows.roles.weights
    given = read_numbers(rows.table, name, where="`weights`")[rows.row]
    weights = np.full(count, np.nan)
    np.fmax.at(weights, rows.subject, given)
    own = weights[rows.subject]
    wrong = (given < own) | (given < 0) | np.isinf(given)
    if rows.roles.missing == "raise":
        wrong |= np.isnan(own)
    rule = "A subject's weight must be one finite number, zero or more, and not missing."
    remedy = "Give all of a subject's rows the same weight. A model with a `survey` can take one "
    remedy += "for each wave."
    rows.refuse_values({name: wrong}, rule, remedy)
    return weights


def _first(rows: Rows, count: int, given: Floats) -> Floats:
    """Return the first positive weight of each subject's intervals, or of its only row."""
    needed = ~last_of_run(rows.subject) | first_of_run(rows.subject)
    wrong = (given < 0) | np.isinf(given)
    if rows.roles.missing == "raise":
        wrong |= np.isnan(given)
    rows.refuse_values(
        {rows.roles.weights: wrong & needed},
        "An interval takes its first row's weight, which must be a finite number, zero or more.",
        'Mend it. To leave out what has no weight, write 0 or pass missing="drop".',
    )
    weighed = np.flatnonzero(needed & (given > 0))
    first = weighed[first_of_run(rows.subject[weighed])]
    weights = np.zeros(count)
    weights[rows.subject[first]] = given[first]
    return weights


def relative_weights(rows: Rows, by_row: Floats | None, own: Floats, opens: Any) -> Floats | None:
    """Return the table's weights over their subjects' `own`; or None if no interval's differs."""
    if by_row is None or (by_row[rows.row] == own[rows.subject])[opens].all():
        return None
    relative = np.ones(len(by_row))
    relative[rows.row[opens]] = by_row[rows.row[opens]] / own[rows.subject[opens]]
    return relative
