"""Hidden states in a simulation: the first one, wrong records of each, and outcomes."""

import numpy as np
import pandas as pd

from statsmodels_msm.data.outcomes import trials_of
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.prediction.emissions import error_matrix, first_states, linear_predictors
from statsmodels_msm.simulation.schedule import UNMEASURED, Visits
from statsmodels_msm.specification.observation import ERRORS, INITIAL
from statsmodels_msm.specification.specification import Specification


def nearest_given(panel: Panel, name: str) -> Ints:
    """Return, for each row, the nearest that has a covariate which the fit did not need there."""
    rows = pd.Series(np.arange(len(panel.row))).where(np.isfinite(panel.emission_columns[name]))
    if rows.hasnans:
        rows = rows.groupby(panel.subject).ffill().groupby(panel.subject).bfill().ffill().bfill()
    return rows.to_numpy(int)


def _predictors(
    spec: Specification, panel: Panel, params: Floats, at: int, rows: Ints, time: Floats
) -> Floats:
    """Return a source's predictors as (states, each state's, rows), with those rows' covariates."""
    design, observation = spec.design, spec.observation
    columns = {
        name: panel.emission_columns[name][nearest_given(panel, name)[rows]]
        for name in observation.submodels[at].covariates
    }
    matrix = design.matrix(columns, time, design.columns_of(observation.predictors[at]))
    return linear_predictors(spec, at, params, matrix)[..., 0]


def _choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """Draw one of the options, along the first axis, for each column."""
    total = chances.cumsum(axis=0)
    return np.sum(total <= rng.random(chances.shape[1]) * total[-1], axis=0)


def draw_first_states(
    spec: Specification, panel: Panel, params: Floats, rng: np.random.Generator
) -> Ints:
    """Return each subject's true first state: as it is known, or drawn from `initial`."""
    state, at = (
        spec.codes.compatible_states.argmax(axis=1)[panel.state_set[panel.firsts]],
        spec.observation.find(INITIAL),
    )
    if (drawn := panel.entering[panel.firsts]).any():
        rows = panel.firsts[drawn]
        eta = (
            np.empty((0, len(rows)))
            if at is None
            else _predictors(spec, panel, params, at, rows, panel.time[rows])[:, 0]
        )
        state[drawn] = _choose(first_states(spec, eta), rng)
    return state


def record_chances(
    spec: Specification, panel: Panel, params: Floats, rows: Ints, time: Floats
) -> Floats:
    """Return the chance of each record as (true, recorded, rows)."""
    at = spec.observation.find(ERRORS)
    eta = (
        np.empty((0, len(rows)))
        if at is None
        else _predictors(spec, panel, params, at, rows, time)[:, 0]
    )
    return error_matrix(spec, eta)


def draw_records(
    spec: Specification,
    panel: Panel,
    params: Floats,
    state: Ints,
    rows: Ints,
    time: Floats,
    rng: np.random.Generator,
) -> Ints:
    """Return what is recorded of these true states."""
    if not spec.codes.errors:
        return state
    return _choose(
        record_chances(spec, panel, params, rows, time)[state, :, np.arange(len(rows))].T, rng
    )


def trial_rows(panel: Panel, name: str, rows: Visits) -> Ints:
    """Return where each row's trials come from: the visit, unless they are the subject's own."""
    trials = pd.Series(panel.emission_columns[name])
    by_subject = trials.groupby(panel.subject).nunique().max() == 1
    if by_subject or name in panel.emission_types or name in panel.columns:
        return nearest_given(panel, name)[rows.own]
    return np.where(rows.like == UNMEASURED, rows.own, rows.like)


def draw_outcomes(
    spec: Specification,
    panel: Panel,
    params: Floats,
    state: Ints,
    rows: Visits,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """Return each outcome in these true states, wherever the real study would measure it."""
    found = {}
    place = np.cumsum(spec.codes.lasting) - 1
    for at, source in spec.observation.outcomes.items():
        own = np.flatnonzero(spec.codes.lasting[state] & rows.measure(panel, source.name))
        measured = rows[own]
        eta = _predictors(spec, panel, params, at, measured.own, measured.time)
        eta = eta[place[state[own]], :, np.arange(len(own))]
        given = measured.own
        if isinstance(source.trials, str):
            given = trial_rows(panel, source.trials, measured)
        trials = trials_of(source, panel.emission_columns, len(panel.row))[given]
        found[source.name] = np.full(len(state), np.nan)
        found[source.name][own] = FAMILIES[source.kind].draw(rng, trials, eta.T)
    return found
