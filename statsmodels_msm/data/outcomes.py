"""What rows hold of hidden states: outcomes, their covariates, and marks of a true state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from statsmodels_msm._messages import require_count, shown
from statsmodels_msm.data.columns import read_labels, read_numbers, read_typed
from statsmodels_msm.data.copies import drop_copies, extend_deaths
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.data.table import Table
from statsmodels_msm.numerics.arrays import Bools, Floats, first_of_run, last_of_run
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.specification.column_types import Columns, ColumnType
from statsmodels_msm.specification.observation import ERRORS, INITIAL, ObservationSpec, Submodel
from statsmodels_msm.specification.options import EXACT, PANEL, Codes, Roles
from statsmodels_msm.specification.usage import Use

_MOMENT = 1e-13  # of a time: enough to survive rounding
_MOMENT_AT_ZERO = 1e-100  # in which even a Weibull hazard that falls steeply adds nothing
_ASK = 'Say how subjects start: `initial` takes a dict of probabilities, "estimate" or a formula.'
_OR_SURE = ' Or, if first rows are recorded without error, pass true_state="first".'


def read_records(
    table: Table,
    roles: Roles,
    observation: ObservationSpec,
    covariates: Mapping[str, Use | ColumnType],
) -> tuple[Columns, dict[str, ColumnType]]:
    """Return every column that the records need, and the types of their covariates."""
    columns, types = read_typed(table, covariates)
    for source in observation.outcomes.values():
        table.column(source.name, "`outcomes`")
        columns[source.name] = read_numbers(table, source.name).copy()
        if isinstance(source.trials, str):
            table.column(source.trials, '"trials"')
            columns[source.trials] = read_numbers(table, source.trials)
        elif source.trials is not None:
            require_count(source.trials, 1, "trials")
    if roles.true_state is not None and (roles.true_state != "first" or table.has("first")):
        table.column(roles.true_state, '`true_state` (or give "first")')
        rule, remedy = (
            "The column in `true_state` must hold one of",
            'Make it True and False, as by == "yes".',
        )
        columns[roles.true_state] = (
            read_labels(table, roles.true_state, (False, True), rule, remedy) > 0
        ).astype(float)
    return columns, types


def trials_of(source: Submodel, records: Columns, count: int) -> Floats:
    """Return an outcome's trials in each row. They are 1 for a family that has none."""
    given = source.trials or 1
    return records[given] if isinstance(given, str) else np.full(count, float(given))


def mark_certain(rows: Rows) -> None:
    """Turn true_state="first" into a column."""
    if rows.roles.true_state == "first" and "first" not in rows.emission_columns:
        starts = first_of_run(rows.subject)
        began = rows.time[starts][np.cumsum(starts) - 1]
        rows.emission_columns["first"] = (rows.time == began).astype(float)


def certain(roles: Roles, records: Columns, count: int) -> Bools:
    """Mark the rows that are recorded without error."""
    return (
        np.zeros(count, dtype=bool) if roles.true_state is None else records[roles.true_state] > 0
    )


def settle_records(rows: Rows, codes: Codes, observation: ObservationSpec) -> None:
    """Refuse outcomes that cannot be, and deal with records that lack a covariate."""
    extend_deaths(rows, codes.absorbing)
    for source in observation.submodels:
        first = first_of_run(rows.subject)
        if source.kind in FAMILIES:
            needed = _checked_outcome(rows, codes, source)
        elif source.kind == INITIAL:
            needed = first
        else:
            needed = codes.fallible[rows.code] & ~certain(
                rows.roles, rows.emission_columns, len(first)
            )
            needed &= ~first | observation.has_initial
        names = [*source.covariates, *[source.trials] * isinstance(source.trials, str)]
        lacking = {name: needed & ~np.isfinite(rows.emission_columns[name]) for name in names}
        marked = np.any([first & False, *lacking.values()], axis=0)
        if marked.any():
            _without_covariates(rows, source, lacking, marked)


def _checked_outcome(rows: Rows, codes: Codes, source: Submodel) -> Bools:
    """Return where an outcome is present."""
    drop_copies(rows, source.name)
    y, family = rows.emission_columns[source.name], FAMILIES[source.kind]
    after = ~np.isnan(y) & codes.absorbing[rows.code]
    rows.report[f"values of {source.name} dropped in an absorbing state"] = int(after.sum())
    y[after] = np.nan
    trials = trials_of(source, rows.emission_columns, len(y))
    wrong = ~np.isnan(y + trials) & ~(family.valid(y, trials) & (trials == np.round(trials)))
    if wrong.any():
        names = [source.name, *[source.trials] * isinstance(source.trials, str)]
        raise rows.incomplete(
            dict.fromkeys(names, wrong),
            f"A {source.kind} outcome must hold {family.rule}, and {shown(source.name)} does not.",
            "Mend those values. If one is a code for an unknown value, make it missing.",
        )
    return ~np.isnan(y)


def _without_covariates(
    rows: Rows, source: Submodel, lacking: dict[Any, Bools], marked: Bools
) -> None:
    lost = {ERRORS: "rows", INITIAL: "subjects"}.get(source.kind, "outcomes")
    if rows.roles.missing == "raise":
        raise rows.incomplete(
            lacking,
            f"Values that the formula of {source.name} needs must not be missing or infinite.",
            f'Fill them in, or pass missing="drop" to leave out those {lost}.',
        )
    if source.kind in FAMILIES:
        rows.emission_columns[source.name][marked] = np.nan
        rows.report[f"values of {source.name} dropped for a missing covariate"] = int(marked.sum())
        return
    # "Stayed until now" says nothing true across a hole in the history.
    whole = marked & (
        (source.kind == INITIAL) | np.isin(rows.subject, rows.subject[rows.scheme == EXACT])
    )
    marked = marked | np.isin(rows.subject, rows.subject[whole])
    rows.drop(marked, f"rows dropped for a missing covariate of `{source.name}`")


def anchors(rows: Rows, codes: Codes, observation: ObservationSpec, opens: Bools) -> Bools:
    """Mark the rows at which a history can be taken up, since the state's law there is known."""
    state_set = rows.code + len(codes.labels) * certain(
        rows.roles, rows.emission_columns, len(opens)
    )
    known, first = codes.compatible_states.sum(axis=1)[state_set] == 1, first_of_run(rows.subject)
    if observation.has_initial:
        return np.asarray(known | first)
    if observation and (vague := first & ~known & opens).any():
        marked = np.flatnonzero(vague)
        raise rows.table.broken(
            "The true state at each subject's first row must be determined, and it is hidden.",
            rows.row[marked],
            _ASK + _OR_SURE * (bool(codes.errors) and rows.roles.true_state is None),
            lambda at: rows.describe(marked[at]),
        )
    return np.asarray(known)


def lone_rows(rows: Rows, codes: Codes, observation: ObservationSpec, decoding: bool) -> Bools:
    """Mark the subjects seen once whose row has a likelihood or, in `decoding`, a true state."""
    lone = first_of_run(rows.subject) & last_of_run(rows.subject) & ~codes.absorbing[rows.code]
    if not (decoding or (observation and rows.roles.seen_once)):
        return np.zeros_like(lone)
    sure = certain(rows.roles, rows.emission_columns, len(lone))
    state_set = rows.code + len(codes.labels) * sure
    if not observation.has_initial:
        lone &= codes.compatible_states.sum(axis=1)[state_set] == 1
    elif observation.fixed_initial is not None:
        possible = (codes.compatible_states @ observation.fixed_initial > 0)[state_set]
        _caution_impossible(rows, lone & ~possible)
        lone &= possible
    if decoding:
        return lone
    telling = np.zeros_like(lone)
    if observation.has_initial:
        telling |= ~codes.vague[rows.code] | (codes.fallible[rows.code] & ~sure)
    for source in observation.outcomes.values():
        telling |= ~np.isnan(rows.emission_columns[source.name])
    return lone & telling


def _caution_impossible(rows: Rows, impossible: Bools) -> None:
    if impossible.any():
        rows.table.caution(
            f"Some who are seen once ({rows.table.subjects(rows.row[impossible])}) are in a state "
            "that `initial` rules out, and are left out. To count them, give that state a "
            'probability, or pass initial="estimate".'
        )


def add_blank_rows(rows: Rows, lone: Bools) -> None:
    """Repeat each lone row a moment later, since the likelihood is built of intervals.

    Nothing can happen in that moment, so the hazards' covariates do not matter. They must bring no
    gap and no new level: a value that no interval has is taken from the last one to have started.
    """
    if not lone.any():
        return
    real = ~last_of_run(rows.subject)
    for values in rows.columns.values():
        real &= np.isfinite(values)
    if real.any():
        starts = np.flatnonzero(real)[np.argsort(rows.time[real], kind="stable")]
        latest = np.searchsorted(rows.time[starts], rows.time[lone], side="right") - 1
        nearest = starts[np.maximum(latest, 0)]
        for name, values in rows.columns.items():
            familiar = np.isin(values[lone], values[real])
            rows.columns[name] = values.copy()  # it may be a view of the user's column
            rows.columns[name][lone] = np.where(familiar, values[lone], values[nearest])
    rows.select(np.repeat(np.arange(len(lone)), np.where(lone, 2, 1)))
    blank = ~first_of_run(rows.row)
    rows.time[blank] += np.maximum(_MOMENT * np.abs(rows.time[blank]), _MOMENT_AT_ZERO)
    rows.scheme[blank] = PANEL
