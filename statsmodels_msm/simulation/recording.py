"""What a study would record of simulated moves, as rows and as a table."""

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.times import as_temporal
from statsmodels_msm.discretisation.mesh import Spans
from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.simulation.paths import simulate_moves
from statsmodels_msm.simulation.schedule import SEEN, Visits, plan_visits
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.options import DAYS_IN, ENTRY, EXACT, PANEL, SCHEMES
from statsmodels_msm.specification.specification import Specification


def simulate_again(
    spec: Specification, panel: Panel, params: Floats, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the table of another study like the panel's own."""
    return as_table(spec, panel, simulate_rows(spec, panel, params, plan_visits(panel, rng), rng))


def simulate_rows(
    spec: Specification, panel: Panel, params: Floats, plan: Visits, rng: np.random.Generator
) -> Visits:
    """Simulate from each subject's first state, and observe at the planned visits."""
    codes = spec.codes
    starts = np.flatnonzero(~last_of_run(plan.subject))
    spans = Spans(
        take(panel.columns, plan.source[starts]), plan.time[starts], plan.time[starts + 1]
    )
    initial = panel.state[panel.firsts]
    moves = simulate_moves(spec, params, spans, plan.subject[starts], initial, rng)
    opening = starts[moves.span]

    first = first_of_run(plan.subject)
    state = np.where(first, initial[plan.subject], -1)
    final = last_of_run(moves.span)
    state[opening[final] + 1] = moves.state[final]
    state = state[np.maximum.accumulate(np.where(state >= 0, np.arange(len(state)), 0))]

    exact = plan.scheme[opening + 1] == EXACT
    recorded = exact | (
        rng.random(len(exact)) < _dated(spec, panel, moves.state[~exact])[moves.state]
    )
    events = Visits(
        plan.subject[opening],
        moves.time,
        moves.state,
        np.where(exact, EXACT, ENTRY),
        plan.source[opening],
    )[recorded]

    absorbed = ~spec.graph.living[state]
    keep = ~(np.roll(absorbed, 1) & ~first)
    keep[(opening + 1)[recorded & ~spec.graph.living[moves.state]]] = False
    hidden = (plan.code != SEEN) & codes.masks[plan.code, state] & ~absorbed
    code = np.where(hidden, plan.code, state)
    if spec.roles.observation == "entry":  # such a table has no way to write a plain visit
        if codes.vague.any():
            code = np.where(first, code, codes.vague.argmax())
        else:
            keep &= first
    scheme = np.where(plan.scheme == EXACT, EXACT, PANEL)
    return Visits(plan.subject, plan.time, code, scheme, plan.source)[keep].merged(events)


def _dated(spec: Specification, panel: Panel, entered: Ints) -> Floats:
    """Return the chance that an entry to each state is recorded with its time.

    A death always is. Other states get about as many dated entries as they really had.
    """
    masks, ends = spec.codes.masks, panel.starts + 1
    real = np.bincount(panel.code[ends][panel.scheme[ends] == ENTRY], minlength=len(masks))
    chance = real @ (masks / masks.sum(axis=1, keepdims=True))
    chance /= np.maximum(np.bincount(entered, minlength=len(chance)), 1)
    chance[list(spec.codes.deaths)] = 1
    return np.where(spec.graph.living | (spec.roles.observation != "entry"), chance, 1.0)


def as_table(spec: Specification, panel: Panel, rows: Visits) -> pd.DataFrame:
    """Write simulated rows in the layout of the panel's own table."""
    roles = spec.roles
    frame = panel.table.frame.iloc[panel.row[rows.source]].reset_index(drop=True)
    frame[roles.state] = pd.Index(spec.codes.labels).take(rows.code)
    dates = as_temporal(frame[roles.time]) if roles.time_unit else None
    if dates is None:
        frame[roles.time] = rows.time
    else:
        days = (rows.time - panel.time[rows.source]) * DAYS_IN[roles.time_unit or "days"]
        frame[roles.time] = dates + np.round(days * 86_400e6).astype("timedelta64[us]")
    if roles.observation not in SCHEMES:
        frame[roles.observation] = np.array(SCHEMES)[rows.scheme]
    return frame
