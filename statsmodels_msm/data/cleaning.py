"""From a table to a panel: one small step for each rule, and a count of all it drops."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from statsmodels_msm._messages import counted, require_choice, shown, warn
from statsmodels_msm.data import counted_events, needs, outcomes, stays
from statsmodels_msm.data.columns import read_labels, read_subjects, read_typed
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.rows import Rows, settle_ties
from statsmodels_msm.data.table import Table
from statsmodels_msm.data.times import read_time
from statsmodels_msm.data.weights import relative_weights, subject_weights, weights_by_row
from statsmodels_msm.exceptions import DataError, DataWarning, SpecificationError
from statsmodels_msm.numerics import arrays
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, after_marked, first_of_run
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification import schemes
from statsmodels_msm.specification.agreement import agreed, anywhere, together, unusual
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import Codes, Roles
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.usage import Use

WIDE_HINT = (
    "From a row for each subject, make those with reshape.from_waves() or reshape.from_events(); "
    "from starts and stops, with reshape.from_episodes()."
)
_DROP_HINT = 'Fill them in, or pass missing="drop"'
_KEEP_HINT = (
    "To keep deaths as interval-censored, give each the first time by which it was known, and "
    'mark it "panel" in an `observation` column that marks the dated ones "entry".'
)


@dataclass(frozen=True)
class Wanted:
    """What to read: each covariate by its kind in the fit or, at first, by how formulas use it."""

    roles: Roles
    observation: ObservationSpec
    covariates: Mapping[str, Use | ColumnType]
    emission_covariates: Mapping[str, Use | ColumnType]
    users: Mapping[str, Bools] = field(default_factory=dict)  # of each covariate; else all states
    design: Design | None = None  # once it is learnt; then lone rows alone will do
    stay_states: Bools | None = None  # those whose hazards use the stay clock, if any do

    @classmethod
    def of(cls, spec: Specification) -> "Wanted":
        """Ask for what a fit has read."""
        design = spec.design
        types = design.types, design.emission_types
        users = {} if spec.roles.every_covariate else design.users
        stay_states = design.stay_states if design.stay else None
        return cls(spec.roles, spec.observation, *types, users, design, stay_states)


def read_states(table: Table, roles: Roles, codes: Codes) -> Ints:
    """Return each row's code, or -1 where it is missing."""
    if roles.state is None:
        return np.full(len(table.frame), len(codes.labels) - 1, dtype=np.int32)
    remedy = "Mend the value, add the state's transitions, or declare it in `censored`."
    if len(causes := codes.graph.labels(~codes.graph.living)) > 1:
        remedy += (
            " A bare code there means alive. For a death of unknown cause, give a dict, such as "
            f"censored={{'dead': {causes}}}."
        )
    rule = "Every state must be in `transitions` or `censored`"
    return read_labels(table, roles.state, codes.labels, rule, remedy)


def read_panels(tables: Parts[Table], wanted: Wanted, decoding: bool = False) -> Parts[Panel]:
    """Read the parts of a table, as `read_panel` would the whole."""
    return together(tables, lambda table: read_panel(table.fork(), wanted, decoding))


def read_panel(table: Table, wanted: Wanted, decoding: bool = False) -> Panel:
    """Check a table, and return what the likelihood uses. `decoding` keeps lone rows too."""
    roles = wanted.roles
    observation = wanted.observation
    codes = observation.codes
    subject, ids = read_subjects(table)
    code = read_states(table, roles, codes)
    columns, types = read_typed(table, wanted.covariates)
    time = read_time(table, roles, subject)
    scheme = read_schemes(table, roles)
    rows = Rows(table, roles, np.arange(len(code)), subject, time, code, scheme, columns)
    rows.emission_columns, emission_types = read_typed(table, wanted.emission_covariates)
    outcomes.read_emission_columns(rows, observation)
    counted_events.drop_holed_histories(rows, codes)
    tidy(rows, codes.absorbing)
    outcomes.settle_emission_columns(rows, observation)
    require_rows(len(rows.row) > 0, rows)
    _settle_deaths(rows, codes)
    counted_events.separate_ties(rows, codes)
    settle_ties(rows, codes.masks, codes.absorbing)
    row_weights = weights_by_row(table, roles, subject)
    weights = subject_weights(rows, len(ids), row_weights)
    require_rows(len(rows.row) > 0, rows)
    _end_at_absorption(rows, codes)
    rows.scheme[codes.vague[rows.code] & schemes.is_dated_move(rows.scheme)] = schemes.PANEL
    counted_events.require_visit_rates(rows, codes)
    if wanted.design is None:
        counted_events.question_ends(rows, codes)
        counted_events.question_times(rows, codes, time[rows.row])
    entered = rows.row[observation.entering(first_of_run(rows.subject))]
    outcomes.add_blank_rows(rows, outcomes.lone_rows(rows, observation, decoding))
    if wanted.stay_states is not None:
        stays.add_entries(rows, codes, wanted.stay_states, subject, time)
    opens = _open_intervals(rows, wanted, row_weights)
    needs.borrow_values(rows, opens)
    blanks = int(np.sum(~first_of_run(rows.row)))
    require_rows(wanted.design is not None or opens.sum() > blanks, rows)
    if blanks:
        rows.report["subjects seen once, whose one row counts"] = blanks
    first = first_of_run(rows.subject)
    kept = rows.subject[first]
    last_columns = needs.carry_to_last_rows(rows.columns, opens)
    rows.report["rows used"] = len(opens) - blanks
    by_row = rows.row, np.cumsum(first) - 1, rows.time, rows.code, rows.scheme, opens
    covariates = rows.columns, last_columns, types
    subjects = ids[kept].rename(roles.subject), weights[kept], rows.report
    entering = np.isin(rows.row, entered) & first
    emissions = rows.emission_columns, emission_types, outcomes.certain(rows)
    others = entering, rows.delayed, relative_weights(rows, row_weights, weights, opens)
    panel = Panel(table, codes, *by_row, *covariates, *subjects, *emissions, *others)
    if wanted.design is None:
        return panel
    if wanted.design.stay:
        stays.require_lengths(panel, wanted.design)
    return needs.without_undefined(panel, roles, wanted.design)


def tidy(rows: Rows, absorbing: Bools) -> None:
    """Drop rows with no subject, time or state, and sort the rest. `absorbing` marks deaths."""
    require_choice(rows.roles.missing, ("raise", "drop"), "missing")
    rows.report["rows given"] = len(rows.row)
    rows.drop(rows.table.is_empty((rows.subject < 0) & (rows.code < 0)), "empty rows dropped")
    _drop_unplaced(rows, absorbing)
    require_rows(len(rows.row) > 0, rows)
    _sort(rows)


def require_rows(enough: bool, rows: Rows) -> None:
    """Refuse a table of which no part has enough rows left."""
    unusual(_refuse_if_none, int(enough), dict(rows.report))


def _refuse_if_none(enough: int, report: dict[str, int]) -> None:
    if not enough:
        counts = "; ".join(f"{why}: {n:,}" for why, n in report.items() if n)
        raise DataError(
            "No subject has two usable rows, so there is no interval to fit. The table "
            "needs one row for each observation, and `subject` the id that they share. "
            f"{WIDE_HINT} ({counts or 'The table is empty'}.)"
        )


def read_schemes(table: Table, roles: Roles) -> Ints:
    """Return each row's observation scheme, or -1 where it is missing."""
    given = roles.scheme
    if isinstance(given, str) and given in schemes.WHOLE_TABLE:
        return np.full(len(table.frame), schemes.SCHEMES.index(given), dtype=np.int8)
    if not table.has(given):
        if isinstance(given, str) and given in schemes.SCHEMES:
            raise SpecificationError(
                f'Not every row can be "{given}": follow-up needs an end. As `observation`, name '
                'a column that marks those rows so, and the others "panel".'
            )
        choices = [*schemes.WHOLE_TABLE, *map(str, table.frame.columns)]
        require_choice(given, choices, "observation")
    rule = f"Column {shown(given)} must name an observation scheme"
    return read_labels(table, given, schemes.SCHEMES, rule, "Mend the value.").astype(np.int8)


def _drop_unplaced(rows: Rows, absorbing: Bools) -> None:
    """Deal with rows that lack a subject, a time or a state."""
    roles = rows.roles
    lacking = {roles.subject: rows.subject < 0, roles.time: ~np.isfinite(rows.time)}
    lacking[roles.state] = rows.code < 0
    unplaced = np.any(list(lacking.values()), axis=0)
    dead = np.append(absorbing, False)[rows.code]
    undated = np.flatnonzero(dead & lacking[roles.time] & ~lacking[roles.subject])
    undated = undated[~np.isin(rows.subject[undated], rows.subject[dead & ~unplaced])]
    count = agreed(int, len(np.unique(rows.subject[undated])))
    deaths = f"{counted(count, 'death')} with no time"
    if unplaced.any() and roles.missing == "raise":
        rule = "Every row needs a subject, a finite time and a state; none may be missing."
        remedy = (
            f"{_DROP_HINT} to leave those rows out. For a visit with an unknown state, write a "
            "censoring code, such as 99."
        )
        if count:
            remedy += f" But dropping the {deaths} would understate mortality. {_KEEP_HINT}"
        rows.refuse_values(lacking, rule, remedy)
    if count:
        dropped = f"The fit drops {deaths} ({rows.table.subjects(rows.row[undated])})"
        rows.table.caution(f"{dropped}, and so understates mortality. {_KEEP_HINT}")
    # "Stayed until now" says nothing true across a hole in the history.
    holed = np.intersect1d(rows.subject[unplaced], rows.subject[schemes.is_watched(rows.scheme)])
    rows.drop(unplaced, "rows dropped for a missing subject, time or state")
    rows.drop(np.isin(rows.subject, holed), "other rows of such exact histories dropped")


def _sort(rows: Rows) -> None:
    if (np.diff(rows.subject) < 0).any():
        rows.select(np.argsort(rows.subject, kind="stable"))
    first = first_of_run(rows.subject)
    backwards = ~first & (np.diff(rows.time, prepend=0) < 0)
    reordered = len(np.unique(rows.subject[backwards]))
    rows.report["subjects whose rows were put in time order"] = reordered
    if reordered:
        rows.select(np.lexsort((rows.time, rows.subject)))
    followed = np.count_nonzero(first & ~arrays.last_of_run(rows.subject))
    if most := unusual(lambda some, of: some if 2 * some > of else None, reordered, followed):
        warn(
            f"The rows of most subjects ({most:,}) were not in time order, and have been "
            f"reordered. If {shown(rows.roles.time)} holds the gaps between visits, this fit is "
            "wrong: give their cumulative sum instead. Check too that no two people share an id.",
            DataWarning,
        )


def _end_at_absorption(rows: Rows, codes: Codes) -> None:
    after = after_marked(codes.absorbing[rows.code], first_of_run(rows.subject))
    rule = "No other state can come after an absorbing state."
    remedy = "Mend the times or remove the later rows. "
    remedy += "If the state can be left, add that transition."
    rows.refuse_after(np.flatnonzero(after & first_of_run(rows.code)), rule, remedy)
    rows.drop(after, "repeats of an absorbing state dropped")


def _settle_deaths(rows: Rows, codes: Codes) -> None:
    """Make each death in `death` exact, unless the scheme's column tells dated from undated."""
    roles = rows.roles
    deaths = np.flatnonzero(codes.timed[rows.code])
    marked = schemes.is_visit(rows.scheme[deaths])
    undated = roles.undated_deaths
    if undated is None:
        undated = anywhere(not marked.all())
        if not undated and roles.scheme not in schemes.WHOLE_TABLE and anywhere(deaths.size):
            rows.table.notes.append(
                f'Column {shown(roles.scheme)} marks every death "panel", but `death` makes '
                "them exactly timed. If their times are unknown, leave out `death`."
            )
    dated = ~schemes.is_watched(rows.scheme[deaths]) & ~(marked & undated)
    rows.scheme[deaths[dated]] = schemes.ENTRY


def _open_intervals(rows: Rows, wanted: Wanted, row_weights: Floats | None) -> Bools:
    """Mark the rows that start an interval. One that lacks a covariate is refused, or dropped."""
    codes = wanted.observation.codes
    opens = ~arrays.last_of_run(rows.subject)
    first = first_of_run(rows.subject)
    rows.report["subjects seen once, and so unused"] = int((first & ~opens).sum())
    code = _through_stays(rows, wanted.observation)
    if row_weights is not None:
        weightless = opens & ~(row_weights[rows.row] > 0)
        rows.report["intervals dropped for a zero or missing weight"] = int(weightless.sum())
        opens &= ~weightless
        rows.code = np.where(np.roll(weightless, 1), code, rows.code)
    lacking = needs.lacking_covariates(replace(rows, code=code), codes, opens, wanted.users)
    lacking[rows.roles.scheme] = (rows.scheme < 0) & np.roll(opens, 1)
    if rows.roles.missing == "raise" and np.any(list(lacking.values())):
        rule = "Values that an interval needs must not be missing or infinite."
        remedy = f"{_DROP_HINT} to leave out the intervals that need them."
        for name, users in wanted.users.items():
            if not (codes.masks @ users)[rows.code[lacking[name]]].all():
                remedy += f" {needs.why_needed(name, codes, users)}"
                break
        rows.refuse_values(lacking, rule, remedy)
    lacking[rows.roles.scheme] = np.roll(lacking[rows.roles.scheme], -1) & opens
    incomplete = np.any(list(lacking.values()), axis=0)
    rows.report["intervals dropped for a missing value"] = int(incomplete.sum())
    opens &= ~incomplete
    rows.code = np.where(np.roll(incomplete, 1), code, rows.code)

    # The likelihood conditions on the first known state of each unbroken run.
    known = outcomes.anchors(rows, wanted.observation, opens)
    adrift = opens & ~known & ~after_marked(known, ~np.roll(opens, 1))
    rows.report["intervals dropped before the first known state"] = int(adrift.sum())
    opens &= ~adrift
    require_rows(bool(opens.any()), rows)
    touched = opens | np.roll(opens, 1)
    if not touched.all():
        rows.select(np.flatnonzero(touched))
    return np.asarray(opens[touched])


def _through_stays(rows: Rows, observation: ObservationSpec) -> Ints:
    """Return the codes, with the known state for each that says "stayed" on an exact row.

    That state is still known if the interval before it is dropped. Older fits forgot it.
    """
    codes = observation.codes
    doubtful = ~codes.known[rows.code] & schemes.is_watched(rows.scheme)
    doubtful &= observation.taken_as_true(certain=np.zeros_like(doubtful))
    if not doubtful.any() or rows.roles.every_covariate:
        return rows.code
    doubtful &= ~first_of_run(rows.subject)
    before = rows.code[np.maximum.accumulate(np.where(doubtful, 0, np.arange(len(doubtful))))]
    state = codes.masks.argmax(axis=1)[before]
    moved = doubtful & ~codes.masks[rows.code, state]
    stayed = doubtful & codes.known[before] & ~moved & ~after_marked(moved, ~doubtful)
    return np.where(stayed, state, rows.code).astype(rows.code.dtype)
