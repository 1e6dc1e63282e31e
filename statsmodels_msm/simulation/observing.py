"""What a study would record of simulated moves, as rows and as a table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.data.clocks import event_clocks, state_clocks
from statsmodels_msm.data.columns import read_subjects
from statsmodels_msm.data.frailty import subject_levels
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import require_first_entries
from statsmodels_msm.data.table import Table
from statsmodels_msm.data.times import read_dates, read_time, settled_origins
from statsmodels_msm.data.weights import table_weights
from statsmodels_msm.discretisation.mesh import Spans
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.numerics import arrays
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.simulation.cohorts import cohort_shares, cohorts, deviations
from statsmodels_msm.simulation.emitter import Emitter
from statsmodels_msm.simulation.paths import Moves, simulate_moves
from statsmodels_msm.simulation.schedule import SEEN, Visits, like_prompted, moves_like, plan_visits
from statsmodels_msm.simulation.stays import simulate_stays
from statsmodels_msm.specification import schemes
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design_frailty import FRAILTY, Frailty
from statsmodels_msm.specification.options import DAYS_IN, Codes
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED


def simulate_again(
    spec: Specification, panel: Panel, copies: Floats, params: Floats, rng: Generator
) -> pd.DataFrame:
    """Return the table of another study like the panel's own, or warn that it is unlike."""
    warn_of_covariates(panel, "Simulated subjects")
    _warn_of_empty_units(spec, panel)
    return simulate_table(Emitter(spec, panel.written_out(copies), params), rng)


def _warn_of_empty_units(spec: Specification, panel: Panel) -> None:
    if spec.roles.census is None or panel.table.psu is None:
        return
    if empty := int(spec.roles.census.sizes.sum()) - len(np.unique(panel.table.psu[panel.row])):
        warn(
            f"{empty:,} of the survey's units have nobody in the fit, and so are missing from the "
            "simulated table. To fit it under the same design, append the real rows of the "
            "subjects whom it lacks.",
            PredictionWarning,
        )


def warn_of_covariates(panel: Panel, what: str) -> None:
    """Warn if a covariate follows the real moves, and so cannot follow any others."""
    if panel.lenders:
        warn(
            f"The table lacks {listing(panel.lenders)} where the real subjects did not need it. "
            f"{what} may, and take the value in another of the subject's rows, or else the median. "
            "To give them others, fill in those rows: the likelihood does not read them.",
            PredictionWarning,
        )
    if clocks := state_clocks(panel):
        warn(
            f"The values of {listing(clocks)} follow each subject's own moves, as the time of "
            f"entry to a state does. {what} make other moves, but keep the real values, so their "
            "hazards after a move are wrong. To let a hazard depend on the length of the stay, "
            "use `stay` or `phases`; on an earlier move, give each history a state of its own.",
            PredictionWarning,
        )
    if counts := [name for name in event_clocks(panel) if name not in clocks]:
        warn(
            f"The values of {listing(counts)} change only at dated moves or prompted visits. "
            f"{what} have other such events, but keep the real values at their real times. That "
            "is wrong for a covariate that the events themselves change, such as their number.",
            PredictionWarning,
        )


def simulate_table(
    emitter: Emitter, rng: Generator, plan: Visits | None = None, initial: Ints | None = None
) -> pd.DataFrame:
    """Simulate the panel's subjects, by default at visits like their own, and write its table."""
    spec, panel, _ = emitter
    plan = plan_visits(spec, panel, rng) if plan is None else plan
    rows, truth = simulate_rows(emitter, rng, plan, initial)
    roles = spec.roles
    outcomes = emitter.outcomes(truth, rows, rng)
    columns = emitter.covariates(rows, outcomes) | outcomes
    marks = {roles.true_state: rows.certain(panel)} if panel.table.has(roles.true_state) else {}
    columns |= spec.observation.truth_columns(roles, truth, marks, columns | panel.columns)
    return _as_table(spec, panel, rows, columns | _time_spent(spec, panel, rows))


def _time_spent(spec: Specification, panel: Panel, rows: Visits) -> dict[Any, Floats]:
    """Return the column of time spent at first rows, if the fit dropped some that held it."""
    if not spec.design.stay or not panel.losses():
        return {}
    name = spec.roles.stay_first
    spent = (panel.time - panel.columns[ENTERED])[panel.firsts]
    if name is not None and name not in panel.types:
        return {name: spent[rows.subject]}
    if name is None and spent.any():
        warn(
            "Some subjects are first followed in mid-stay, as the fit dropped their earlier rows, "
            "and a simulated table cannot say so. Fit with a column of the time already spent, as "
            f'in stay={{"name": "{spec.design.stay}", "first": column}}.',
            PredictionWarning,
        )
    return {}


def simulate_rows(
    emitter: Emitter, rng: Generator, plan: Visits, initial: Ints | None = None
) -> tuple[Visits, Ints]:
    """Simulate from each subject's first state, and observe at the planned visits.

    Also return the true state of each row.
    """
    spec, panel, params = emitter
    codes = spec.codes
    starts = np.flatnonzero(~last_of_run(plan.subject))
    columns = take(panel.columns, plan.source[starts])
    if spec.design.frailty:
        level = _frailty_levels(spec.design.frailty, panel)
        columns[FRAILTY] = rng.standard_normal(level.max() + 1)[level[plan.subject[starts]]]
    if spec.design.stay:
        require_first_entries(panel, "A simulation")
    if spec.graph.prompting and schemes.is_watched(plan.scheme[starts + 1]).any():
        raise SpecificationError(
            'A row cannot be both "exact" and "prompted", so a simulation cannot write a prompted '
            'visit within an exactly timed stay. List the moves in `dated`, and mark them "entry".'
        )
    spans = Spans(columns, plan.time[starts], plan.time[starts + 1])
    initial = emitter.first_states(rng) if initial is None else initial
    follow = simulate_stays if spec.design.stay else simulate_moves
    moves = follow(spec, params, spans, plan.subject[starts], initial, rng)
    opening = starts[moves.span]  # the visit before each move

    # The true state at each visit is that of the last move before it.
    first = first_of_run(plan.subject)
    state = np.where(first, initial[plan.subject], -1)
    final = last_of_run(moves.span)
    state[opening[final] + 1] = moves.state[final]
    state = state[np.maximum.accumulate(np.where(state >= 0, np.arange(len(state)), 0))]

    # Moves that the study would date get rows of their own.
    mover = plan.subject[opening]
    left = np.where(first_of_run(mover), initial[mover], np.roll(moves.state, 1))
    prompted = left == moves.state
    exact = schemes.is_watched(plan.scheme[opening + 1])
    dated = rng.random(len(exact)) < _dated(spec, panel, mover, moves.state, exact | prompted)
    dated &= ~_never_traced(codes, plan, state)[opening + 1] & ~prompted
    # An entry by a move that is not in `dated` would pass for one that is.
    registered = spec.graph.adjacent & ~spec.graph.undated.adjacent
    counted = registered[left, moves.state]
    dated = counted | (dated & ~registered[:, moves.state].any(axis=0))
    recorded = exact | dated
    events = replace(plan[opening], time=moves.time, code=moves.state)
    scheme = np.where(exact, schemes.EXACT, schemes.ENTRY)
    events = replace(events, scheme=scheme, like=moves_like(panel, moves.state))[recorded]

    seen = emitter.records(replace(plan, code=state), rng)
    given = first & ~panel.entering[plan.own]  # the fit conditions on such a record
    seen[given] = state[given]
    ended = np.zeros(len(state), dtype=bool)
    ended[(opening + 1)[recorded & ~codes.lasting[moves.state]]] = True
    visits, keep = _written_visits(spec, panel, plan, state, seen, ended)
    entered = emitter.records(events, rng)
    plain = spec.observation.written_moves(entered, panel.code[panel.opens])
    entered = np.where(counted[recorded], _written_as(panel, on_entry=True)[entered], plain)
    truth = replace(visits, code=state[keep]).merged(events)
    rows = visits.merged(replace(events, code=entered))
    if prompted.any():
        own = Moves._make(part[prompted] for part in moves)
        extra = _prompted_visits(emitter, plan, opening[prompted], own, rng)
        truth = truth.merged(replace(extra, code=own.state))
        rows = rows.merged(extra)
    return replace(rows, code=_with_unknown_causes(panel, rows, rng)), truth.code


def _frailty_levels(frailty: Frailty, panel: Panel) -> Ints:
    """Return each subject's level. Where a weight counts several, each copy is another."""
    level = subject_levels(panel, frailty).of_subject
    return pd.factorize(level + len(level) * _copy_numbers(panel))[0]


def _copy_numbers(panel: Panel) -> Ints:
    return arrays.rank_in_run(first_of_run(panel.row[panel.firsts]))


def _prompted_visits(
    emitter: Emitter, plan: Visits, opening: Ints, made: Moves, rng: Generator
) -> Visits:
    """Return the rows of prompted visits, each of which follows an `opening` row of the plan."""
    panel = emitter.panel
    following = plan[opening + 1]
    scheme = np.full(len(opening), schemes.PROMPTED)
    visits = replace(plan[opening], time=made.time, scheme=scheme)
    visits = like_prompted(panel, replace(visits, code=following.code, like=following.like))
    seen = emitter.records(replace(visits, code=made.state), rng)
    censored = (visits.code != SEEN) & panel.codes.masks[visits.code, seen]
    return replace(visits, code=np.where(censored, visits.code, _written_as(panel)[seen]))


def _written_visits(
    spec: Specification, panel: Panel, plan: Visits, state: Ints, seen: Ints, ended: Bools
) -> tuple[Visits, Bools]:
    """Return the visits that take place, with their codes, and mark them among the planned.

    `seen` is the record of each true `state`. `ended` marks a visit that follows a dated death.
    """
    codes = spec.codes
    first = first_of_run(plan.subject)
    censored = (plan.code != SEEN) & codes.masks[plan.code, seen]
    found_dead = ~codes.lasting[state] & ~censored
    keep = ~ended & ~arrays.after_marked(ended | found_dead, first)
    code = np.where(censored, plan.code, np.where(first, seen, _written_as(panel)[seen]))
    if spec.roles.scheme == "entry":  # such a table has no way to write a plain visit
        if codes.vague.any():
            code = np.where(first, code, codes.vague.argmax())
        else:
            keep &= first
    scheme = np.where(schemes.is_watched(plan.scheme), schemes.EXACT, schemes.PANEL)
    return replace(plan, code=code, scheme=scheme)[keep], keep


def _with_unknown_causes(panel: Panel, rows: Visits, rng: Generator) -> Ints:
    """Return the rows' codes, with a code for several ends as often as the study had it."""
    codes = panel.codes
    real = panel.code[panel.lasts]
    code = rows.code.copy()
    groups = np.unique(real[codes.absorbing[real] & ~codes.known[real]])
    for group in sorted(groups, key=lambda group: -codes.masks[group].sum()):
        within = np.asarray(~codes.masks[:, ~codes.masks[group]].any(axis=1))
        chance = cohort_shares(panel, real == group, within[real])[rows.subject]
        code[within[code] & codes.known[code] & (rng.random(len(code)) < chance)] = group
    return code


def _written_as(panel: Panel, on_entry: bool = False) -> Ints:
    """Return each state's code at a visit or on entry: its own, unless only a group's is used."""
    codes = panel.codes
    code = np.arange(len(codes.graph.states))
    ends = panel.starts + 1
    if codes.graph.dated:  # a register may name a state that no visit tells from others
        ends = ends[schemes.is_dated_move(panel.scheme[ends]) == on_entry]
    used = np.bincount(panel.code[ends], minlength=len(codes.labels)) > 0
    groups = np.flatnonzero(used & ~codes.known & ~codes.vague & ~codes.absorbing)
    for group in sorted(groups, key=lambda group: -codes.masks[group].sum()):
        code[codes.masks[group] & codes.lasting & ~used[: len(code)]] = group
    return code


def _never_traced(codes: Codes, plan: Visits, state: Ints) -> Bools:
    """Mark the visits from which on nothing tells a subject's death from their survival."""
    blind = (plan.code != SEEN) & codes.masks[plan.code, state] & ~codes.lasting[state]
    return blind & ~arrays.after_marked(~blind[::-1], last_of_run(plan.subject)[::-1])[::-1]


def _dated(spec: Specification, panel: Panel, subject: Ints, entered: Ints, apart: Bools) -> Floats:
    """Return the chance that each simulated move is recorded with its time.

    In each cohort, deaths are dated as often as they really were. Other states get about as many
    dated entries as they really had, among the moves that are not set `apart`.
    """
    codes = spec.codes
    ends = panel.starts + 1
    entries = ends[schemes.is_dated_move(panel.scheme[ends]) & ~codes.timed[panel.code[ends]]]
    meanings = codes.masks / codes.masks.sum(axis=1, keepdims=True)
    has_entry = np.isin(np.arange(len(panel.ids)), panel.subject[entries])
    chance = np.zeros(len(entered))
    for subjects in cohorts(panel, deviations(has_entry)):
        own = np.isin(subject, subjects)
        real = meanings[panel.code[entries[np.isin(panel.subject[entries], subjects)]]].sum(axis=0)
        made = np.bincount(entered[own & ~apart], minlength=len(real))
        chance[own] = (real / np.maximum(made, 1))[entered[own]]
    scheme = panel.scheme[panel.lasts]
    died = codes.timed[panel.code[panel.lasts]] & ~schemes.is_watched(scheme)
    undated = cohort_shares(panel, schemes.is_visit(scheme), died)[subject]
    chance = np.where(np.isin(entered, codes.deaths), 1 - undated, chance)
    return np.where(spec.graph.living[entered] | (spec.roles.scheme != "entry"), chance, 1.0)


def _as_table(
    spec: Specification, panel: Panel, rows: Visits, columns: dict[Any, Any]
) -> pd.DataFrame:
    """Write simulated rows in the layout of the panel's own table, with some more columns."""
    roles = spec.roles
    table = panel.table
    source = panel.row[rows.source]
    frame = table.frame.iloc[source].reset_index(drop=True)
    if table.has(roles.time_origin):  # which may have stood on a row that the fit dropped
        origins = settled_origins(table, roles.time_origin, read_subjects(table)[0])
        frame[roles.time_origin] = origins.array[source]
    for name, lender in panel.lenders.items():
        frame[name] = table.frame[name].array[lender[rows.source]]
    if spec.design.frailty and (copy := _copy_numbers(panel)).any():
        group = spec.design.frailty.group
        pairs = zip(frame[group], copy[rows.subject], strict=True)
        frame[group] = [f"{level}#{at + 1}" for level, at in pairs]
    if roles.state is not None:
        frame[roles.state] = pd.Index(spec.codes.labels).take(rows.code)
    for name, values in columns.items():
        frame[name] = values
    dates = read_dates(Table(frame), roles.time, "the formula") if roles.time_unit else None
    if dates is None:
        frame[roles.time] = rows.time
    else:
        days = (rows.time - panel.time[rows.source]) * DAYS_IN[roles.time_unit or "days"]
        frame[roles.time] = dates + np.round(days * 86_400e6).astype("timedelta64[us]")
    if roles.scheme not in schemes.WHOLE_TABLE:
        frame[roles.scheme] = np.array(schemes.SCHEMES)[rows.scheme]
    subject = rows.subject
    from_first = isinstance(roles.time_origin, str) and roles.time_origin == "first"
    if from_first and not table.has("first"):
        late, anchors = _anchors(spec, panel)
        if late.size:
            frame = pd.concat([table.frame.iloc[anchors], frame], ignore_index=True)
            source = np.append(anchors, source)
        subject = np.append(late, subject)
    if roles.survey:  # whose weights stay on the replicates' scale, and may stand on one row
        own = read_subjects(table)[0]
        for column in filter(table.has, [roles.weights, *(roles.survey.replicates or ())]):
            frame[column] = table_weights(table, column, own)[source]
    elif roles.weights is not None:
        frame[roles.subject] = panel.ids[subject]
        frame[roles.weights] = panel.weights[subject]
    return frame.iloc[np.argsort(subject, kind="stable")].reset_index(drop=True)


def _anchors(spec: Specification, panel: Panel) -> tuple[Ints, Ints]:
    """Return the subjects whose time is counted from a row that the fit dropped, and those rows."""
    who = read_subjects(panel.table)[0]
    zeros = np.flatnonzero((read_time(panel.table, spec.roles, who) == 0) & (who >= 0))
    anchor = np.zeros(who.max() + 1, dtype=int)
    anchor[who[zeros]] = zeros
    late = np.flatnonzero(panel.time[panel.firsts] > 0)
    return late, anchor[who[panel.row[panel.firsts[late]]]]
