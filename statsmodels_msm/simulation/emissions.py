"""Hidden states in a simulation: the first one, wrong records of each, and outcomes."""

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.emissions import linear_predictors
from statsmodels_msm.simulation.schedule import UNMEASURED, Visits
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Misclassification, ObservationModel


def nearest_given(panel: Panel, name: str) -> Ints:
    """Return, for each row, the nearest that has a covariate which the fit did not need there."""
    rows = pd.Series(np.arange(len(panel.row))).where(np.isfinite(panel.emission_columns[name]))
    if rows.hasnans:
        rows = rows.groupby(panel.subject).ffill().groupby(panel.subject).bfill().ffill().bfill()
    return rows.to_numpy(int)


def _predictors(
    spec: Specification,
    panel: Panel,
    params: Floats,
    model: ObservationModel,
    rows: Ints,
    time: Floats,
) -> Floats:
    """Return a submodel's predictors as (states, each state's, rows), with those rows' values."""
    columns = {
        name: panel.emission_columns[name][nearest_given(panel, name)[rows]]
        for name in model.covariates
    }
    matrix = spec.design.matrix(columns, time, spec.design.columns_of(model.predictors))
    return linear_predictors(spec, model, params, matrix)[..., 0]


def _choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """Draw one of the options, along the first axis, for each column."""
    total = chances.cumsum(axis=0)
    return np.sum(total <= rng.random(chances.shape[1]) * total[-1], axis=0)


def draw_first_states(
    spec: Specification, panel: Panel, params: Floats, rng: np.random.Generator
) -> Ints:
    """Return each subject's true first state: as it is known, or drawn from `initial`."""
    state = spec.codes.compatible_states.argmax(axis=1)[panel.state_set[panel.firsts]]
    if (drawn := panel.entering[panel.firsts]).any():
        rows = panel.firsts[drawn]
        model = spec.observation.initial
        eta = _predictors(spec, panel, params, model, rows, panel.time[rows])
        state[drawn] = _choose(model.chances(eta), rng)
    return state


def record_chances(
    spec: Specification, panel: Panel, params: Floats, rows: Ints, time: Floats
) -> Floats:
    """Return the chance of each record as (true, recorded, rows)."""
    model = spec.observation.misclassification
    return model.chances(_predictors(spec, panel, params, model, rows, time))


def draw_records(
    spec: Specification, panel: Panel, params: Floats, rows: Visits, rng: np.random.Generator
) -> Ints:
    """Return what is recorded of rows whose codes are their true states."""
    code = rows.code
    for model in spec.observation.of_type(Misclassification):
        chances = model.chances(_predictors(spec, panel, params, model, rows.own, rows.time))
        code = _choose(chances[code, :, np.arange(len(code))].T, rng)
    return np.where(rows.certain(panel), rows.code, code)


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
    for outcome in spec.observation.outcomes:
        own = np.flatnonzero(spec.codes.lasting[state] & rows.measure(panel, outcome.name))
        measured = rows[own]
        eta = _predictors(spec, panel, params, outcome, measured.own, measured.time)
        eta = eta[place[state[own]], :, np.arange(len(own))]
        given = {
            name: panel.emission_columns[name][trial_rows(panel, name, measured)]
            for name in outcome.trial_columns
        }
        trials = outcome.trials_in(given, len(own))
        found[outcome.name] = np.full(len(state), np.nan)
        found[outcome.name][own] = outcome.family.draw(rng, trials, eta.T)
    return found
