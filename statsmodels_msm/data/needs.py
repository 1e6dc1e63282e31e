"""Which intervals need each covariate: those that may pass through a state whose hazards use it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from statsmodels_msm._messages import counted, listing, shown
from statsmodels_msm.data.occupancy import Occupancy
from statsmodels_msm.data.outcomes import certain
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.agreement import anywhere, awaited, distinct, unusual
from statsmodels_msm.specification.column_types import Columns, borrowed, is_borrowed, take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.options import Codes, Roles

_ENOUGH = 20  # intervals: among fewer, a difference in what is missing may be chance
_UNEVEN = 0.3  # a difference between two shares that a third variable would hardly explain
_NEARLY_ALL = 0.95  # leaves room for mistakes in a table


def _of_some_states(users: Mapping[str, Bools], codes: Codes) -> list[str]:
    return [name for name, states in users.items() if not states[codes.lasting].all()]


def lacking_covariates(
    rows: Rows, codes: Codes, opens: Bools, users: Mapping[str, Bools]
) -> dict[str, Bools]:
    """Mark the intervals that lack a covariate and need it. `users` marks each one's states."""
    missing = {name: opens & ~np.isfinite(values) for name, values in rows.columns.items()}
    partial = [name for name in _of_some_states(users, codes) if anywhere(missing[name].any())]
    if not partial:
        return missing
    lacking = missing | {name: np.zeros_like(opens) for name in partial}
    dropping = rows.roles.missing == "drop"
    while True:  # an interval that is dropped says no more of those beside it
        dropped = np.any(list(lacking.values()), axis=0)
        occupancy = Occupancy(
            rows.code, rows.scheme, codes, opens & ~dropped if dropping else opens, certain(rows)
        )
        for name in partial:
            needed = missing[name] & ~dropped & (occupancy.during @ users[name])
            if dropping and (kinds := distinct(np.unique(occupancy.alike[needed]).tolist())):
                # To drop only these would select intervals by how they end.
                alike = opens & np.isin(occupancy.alike, kinds)
                alike &= occupancy.ahead @ users[name]
                _caution_selected(rows, codes, name, users[name], occupancy, alike & ~dropped)
                needed = missing[name] & alike
            lacking[name] = lacking[name] | needed
        if not anywhere((np.any(list(lacking.values()), axis=0) != dropped).any()):
            return lacking


def _caution_selected(
    rows: Rows, codes: Codes, name: str, users: Bools, occupancy: Occupancy, among: Bools
) -> None:
    """Warn if a covariate of later states is missing just for those who did not get there."""
    missing = ~np.isfinite(rows.columns[name])
    earlier = among & ~(occupancy.start @ users)
    arrives = ~(occupancy.end @ ~users)
    groups = earlier & ~arrives, earlier & arrives
    if dropped := unusual(_if_uneven, *((own.sum(), missing[own].sum()) for own in groups)):
        count = counted(dropped, "interval")
        rows.table.caution(
            f"The fit drops {count} before {listing(codes.graph.labels(users))} for want of "
            f"{shown(name)}, which is missing for most who are not seen there. The earlier "
            f"hazards are then wrong. {why_needed(name, codes, users)}"
        )


def _if_uneven(others: tuple[int, int], arrivals: tuple[int, int]) -> int | None:
    """From each group's intervals and those that lack a value, count the latter if that tells."""
    if others[0] < _ENOUGH:
        return None
    share = others[1] / others[0]
    of_arrivals = arrivals[1] / arrivals[0] if arrivals[0] else share
    uneven = share > _NEARLY_ALL or share - of_arrivals > _UNEVEN
    return int(others[1] + arrivals[1]) if uneven else None


def why_needed(name: str, codes: Codes, users: Bools) -> str:
    """Say why an interval needs a covariate of a state that it does not start in."""
    states = listing(codes.graph.labels(users))
    return (
        f"An interval that may have passed through {states} unseen needs {shown(name)} on its "
        "first row: copy each subject's value to the earlier rows, and impute it for the rest."
    )


def without_undefined(panel: Panel, roles: Roles, design: Design) -> Panel:
    """Where a term is undefined, take its covariates as missing wherever they are not needed.

    An onset that is on all of a subject's rows is one such, in weibull(time - onset).
    """
    names = undefined_covariates(panel, roles, design)
    if not names:
        return panel
    opens = panel.opens
    columns = {name: values.copy() for name, values in panel.columns.items()}
    for name, values in columns.items():
        values[~opens] = panel.last_columns[name]
    panel = replace(panel, columns=columns)
    for name in names:
        needed = opens & (panel.during @ design.users[name])
        columns[name][~(needed | (~opens & np.roll(needed, 1)))] = np.nan
    borrow_values(panel, opens)
    return replace(panel, last_columns=carry_to_last_rows(columns, opens))


def undefined_covariates(panel: Panel, roles: Roles, design: Design) -> list[str]:
    """Name the covariates of only some states whose terms are not finite in some interval."""
    partial = [] if roles.every_covariate else _of_some_states(design.users, panel.codes)
    found: set[str] = set()
    for factor in design.hazard_factors.values():
        names = set(factor.expression.columns).intersection(partial)
        if not names or factor.basis or factor.categorical or factor.expression.name in names:
            continue
        rows = panel.starts[~is_borrowed(panel.columns, names, len(panel.row))[panel.starts]]
        middles = (panel.time[rows] + panel.time[rows + 1]) / 2
        variables = design.variables(take(panel.columns, rows), middles)
        if rows.size and not np.isfinite(factor.values(variables)).all():
            found |= names
    return [name for name in partial if anywhere(name in found)]


def carry_to_last_rows(columns: Columns, opens: Bools) -> Columns:
    """Overwrite the unused covariates of closing rows, and return what they held."""
    closing = np.flatnonzero(~opens)
    held = {}
    for name, values in columns.items():
        before = values[closing - 1]
        held[name] = np.where(np.isfinite(values[closing]), values[closing], before)
        columns[name] = values.copy()  # it may be a view of the user's column
        columns[name][closing] = before
    return held


def borrow_values(rows: Rows | Panel, opens: Bools) -> None:
    """Fill the gaps that no likelihood reads, from the subject's other rows or with the median."""
    finite = {name: np.isfinite(values) for name, values in rows.columns.items()}
    gaps = {name: np.flatnonzero(opens & ~own) for name, own in finite.items()}
    names = distinct(name for name in gaps if gaps[name].size)
    if not names:
        return
    given = {name: np.flatnonzero(opens & finite[name]) for name in gaps if name in names}
    counts = {
        name: np.unique(rows.columns[name][given[name]], return_counts=True) for name in given
    }
    for name, median in awaited(_medians, counts).items():
        values = rows.columns[name]
        donors = _donors(rows, given[name], gaps[name], values[given[name]] == median)
        rows.columns[name] = values.copy()  # it may be a view of the user's column
        rows.columns[name][gaps[name]] = np.where(donors == gaps[name], median, values[donors])
        rows.columns[borrowed(name)] = np.where(finite[name], -1.0, np.nan)
        rows.columns[borrowed(name)][gaps[name]] = rows.row[donors]


def _medians(columns: dict[str, tuple[Floats, Ints]]) -> dict[str, float]:
    """Return the median of each column that has any values, from them and their counts."""
    medians = {}
    for name, (values, counts) in columns.items():
        if len(values):
            order = np.argsort(values, kind="stable")
            middle = np.searchsorted(np.cumsum(counts[order]), counts.sum() // 2, side="right")
            medians[name] = values[order[middle]]
    return medians


def _donors(rows: Rows | Panel, given: Ints, gaps: Ints, is_median: Bools) -> Ints:
    """Return the row that fills each gap: the gap itself, if the median is in another part."""
    if not given.size:
        return gaps
    median = given[is_median.argmax()] if is_median.any() else gaps
    place = np.searchsorted(given, gaps)
    later = given[np.minimum(place, len(given) - 1)]
    earlier = given[np.maximum(place - 1, 0)]
    own = rows.subject[gaps]
    fallback = np.where(rows.subject[earlier] == own, earlier, median)
    return np.where(rows.subject[later] == own, later, fallback)
