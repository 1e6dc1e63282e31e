"""What rows hold of hidden states: outcomes, their covariates, and marks of a true state."""

import numpy as np

from statsmodels_msm._messages import require_count, shown
from statsmodels_msm.data.columns import read_labels, read_numbers
from statsmodels_msm.data.copies import drop_copies, extend_deaths
from statsmodels_msm.data.counted_events import are_counted
from statsmodels_msm.data.rows import Rows
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.specification.agreement import anywhere, awaited
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import Codes
from statsmodels_msm.specification.schemes import PANEL, is_watched
from statsmodels_msm.specification.submodels import LogitModel, ObservationModel, Outcome

_MOMENT = 1e-13  # of a time: enough to survive rounding
_MOMENT_AT_ZERO = 1e-100  # in which even a Weibull hazard that falls steeply adds nothing


def read_emission_columns(rows: Rows, observation: ObservationSpec) -> None:
    """Add the outcomes, their trials and the marks of a true state to the rows."""
    table = rows.table
    roles = rows.roles
    columns = rows.emission_columns
    for outcome in observation.outcomes:
        columns[outcome.name] = read_numbers(table, outcome.name, where="`outcomes`").copy()
        if isinstance(outcome.trials, str):
            columns[outcome.trials] = read_numbers(table, outcome.trials, where='"trials"')
        elif outcome.trials is not None:
            require_count(outcome.trials, 1, "trials")
    if roles.true_state is not None and (roles.true_state != "first" or table.has("first")):
        table.column(roles.true_state, '`true_state` (or give "first")')
        rule = "The column in `true_state` must hold one of"
        remedy = 'Make it True and False, as by == "yes".'
        marks = read_labels(table, roles.true_state, (False, True), rule, remedy)
        columns[roles.true_state] = (marks > 0).astype(float)


def certain(rows: Rows) -> Bools:
    """Mark the rows that are recorded without error."""
    if rows.roles.true_state is None:
        return np.zeros(len(rows.row), dtype=bool)
    return rows.emission_columns[rows.roles.true_state] > 0


def settle_emission_columns(rows: Rows, observation: ObservationSpec) -> None:
    """Mark true first rows, refuse impossible outcomes, and deal with missing covariates."""
    codes = observation.codes
    if rows.roles.true_state == "first" and "first" not in rows.emission_columns:
        starts = first_of_run(rows.subject)
        began = rows.time[starts][np.cumsum(starts) - 1]
        rows.emission_columns["first"] = (rows.time == began).astype(float)
    extend_deaths(rows, codes.absorbing)
    for submodel in observation.of_type(LogitModel):
        first = first_of_run(rows.subject)
        entering = observation.entering(first)
        fallible = codes.fallible[rows.code] & ~certain(rows) & (entering | ~first)
        needed = submodel.informed_by(entering, fallible, rows.emission_columns)
        if (marked := _incomplete(rows, submodel, needed)).any():
            # "Stayed until now" says nothing true across a hole in the history, nor does silence.
            watched = np.isin(rows.subject, rows.subject[is_watched(rows.scheme)])
            whole = marked & (watched | are_counted(rows, codes) | submodel.drops_subjects)
            marked |= np.isin(rows.subject, rows.subject[whole])
            rows.drop(marked, f"rows dropped for a missing covariate of `{submodel.name}`")
    for outcome in observation.outcomes:
        name = outcome.name
        if (marked := _incomplete(rows, outcome, _checked_outcome(rows, codes, outcome))).any():
            rows.emission_columns[name][marked] = np.nan
            rows.report[f"values of {name} dropped for a missing covariate"] = int(marked.sum())


def _checked_outcome(rows: Rows, codes: Codes, outcome: Outcome) -> Bools:
    """Return where an outcome is present."""
    name = outcome.name
    drop_copies(rows, name)
    y = rows.emission_columns[name]
    after = ~np.isnan(y) & codes.absorbing[rows.code]
    rows.report[f"values of {name} dropped in an absorbing state"] = int(after.sum())
    y[after] = np.nan
    trials = outcome.trials_in(rows.emission_columns, len(y))
    wrong = ~np.isnan(y + trials) & ~(outcome.family.valid(y, trials) & (trials == trials.round()))
    rule = f"A {outcome.kind} outcome must hold {outcome.family.rule}, and {shown(name)} does not."
    remedy = "Mend those values. If one is a code for an unknown value, make it missing."
    rows.refuse_values(dict.fromkeys([name, *outcome.trial_columns], wrong), rule, remedy)
    return ~np.isnan(y)


def _incomplete(rows: Rows, submodel: ObservationModel, needed: Bools) -> Bools:
    """Mark the rows that lack a value which a submodel needs, or refuse them."""
    names = (*submodel.covariates, *submodel.trial_columns)
    lacking = {name: needed & ~np.isfinite(rows.emission_columns[name]) for name in names}
    if rows.roles.missing == "raise":
        rule = f"Values that the formula of {submodel.name} needs must not be missing or infinite."
        remedy = f'Fill them in, or pass missing="drop" to leave out those {submodel.lost}.'
        rows.refuse_values(lacking, rule, remedy)
    return np.any([np.zeros_like(needed), *lacking.values()], axis=0)


def anchors(rows: Rows, observation: ObservationSpec, opens: Bools) -> Bools:
    """Mark the rows at which a history can be taken up, since the state's law there is known."""
    known = observation.codes.determined[observation.codes.state_sets(rows.code, certain(rows))]
    first = first_of_run(rows.subject)
    marked = np.flatnonzero(observation.must_be_known(first) & ~known & opens)
    rule = "The true state at each subject's first row must be determined, and it is hidden."
    remedy = observation.first_state_advice(rows.roles)
    rows.table.refuse(rows.row[marked], rule, remedy, lambda at: rows.describe(marked[at]))
    return known | observation.entering(first)


def lone_rows(rows: Rows, observation: ObservationSpec, decoding: bool) -> Bools:
    """Mark the subjects seen once whose row has a likelihood or, in `decoding`, a true state."""
    codes = observation.codes
    lone = first_of_run(rows.subject) & last_of_run(rows.subject) & ~codes.absorbing[rows.code]
    if not ((decoding or rows.roles.seen_once) and anywhere(lone.any())):
        return np.zeros_like(lone)
    sure = certain(rows)
    state_set = codes.state_sets(rows.code, sure)
    entering = observation.entering(lone)
    possible = (codes.compatible_states @ observation.first_states)[state_set]
    if who := rows.table.subjects(rows.row[entering & ~possible]):
        rows.table.caution(
            f"Some who are seen once ({who}) are in a state "
            "that `initial` rules out, and are left out. To count them, give that state a "
            'probability, or pass initial="estimate".'
        )
    lone &= np.where(entering, possible, codes.determined[state_set])
    if decoding:
        return lone
    telling = entering & (~codes.vague[rows.code] | (codes.fallible[rows.code] & ~sure))
    for outcome in observation.outcomes:
        telling |= ~np.isnan(rows.emission_columns[outcome.name])
    return lone & telling


def add_blank_rows(rows: Rows, lone: Bools) -> None:
    """Repeat each lone row a moment later, since the likelihood is built of intervals.

    Nothing can happen in that moment, so the hazards' covariates do not matter. They must bring no
    gap and no new level: a value that no interval has is taken from the last one to have started.
    """
    if not anywhere(lone.any()):
        return
    if rows.columns:
        _make_familiar(rows, lone)
    rows.select(np.repeat(np.arange(len(lone)), np.where(lone, 2, 1)))
    blank = ~first_of_run(rows.row)
    rows.time[blank] += np.maximum(_MOMENT * np.abs(rows.time[blank]), _MOMENT_AT_ZERO)
    rows.scheme[blank] = PANEL


def _make_familiar(rows: Rows, lone: Bools) -> None:
    real = ~last_of_run(rows.subject)
    for values in rows.columns.values():
        real &= np.isfinite(values)
    times, wanted = awaited(
        _distinct_values, rows.time[lone], take(rows.columns, np.flatnonzero(lone))
    )
    # Each part offers the values that it knows, and its last interval up to each of those times.
    starts = np.flatnonzero(real)
    offered = starts[np.unique(_latest(rows.time[starts], np.append(-np.inf, times)))]
    known = {name: own[np.isin(own, rows.columns[name][real])] for name, own in wanted.items()}
    offers = rows.time[offered], take(rows.columns, offered), known
    time, columns, known = awaited(lambda *all_offers: all_offers, *offers)
    if not time.size:
        return
    nearest = _latest(time, rows.time[lone])
    for name, values in rows.columns.items():
        familiar = np.isin(values[lone], known[name])
        rows.columns[name] = values.copy()  # it may be a view of the user's column
        rows.columns[name][lone] = np.where(familiar, values[lone], columns[name][nearest])


def _distinct_values(time: Floats, columns: Columns) -> tuple[Floats, Columns]:
    return np.unique(time), {name: np.unique(values) for name, values in columns.items()}


def _latest(starts: Floats, times: Floats) -> Ints:
    """Find the last of some starts up to each time, or else the first. With none, find nothing."""
    order = np.argsort(starts, kind="stable")
    latest = np.searchsorted(starts[order], times, side="right") - 1
    return order[np.maximum(latest, 0)] if len(order) else order
