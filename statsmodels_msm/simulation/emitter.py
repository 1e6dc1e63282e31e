"""Hidden states in a simulation: the first one, wrong records of each, and outcomes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.hidden_states import linear_predictors
from statsmodels_msm.simulation.schedule import UNMEASURED, Visits
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Misclassification, ObservationModel


def _nearest_given(panel: Panel, name: str) -> Ints:
    """Return, for each row, the nearest that has a covariate which the fit did not need there."""
    rows = pd.Series(np.arange(len(panel.row))).where(np.isfinite(panel.emission_columns[name]))
    if rows.hasnans:
        rows = rows.groupby(panel.subject).ffill().groupby(panel.subject).bfill().ffill().bfill()
    return rows.to_numpy(int)


def _is_by_subject(panel: Panel, name: str) -> bool:
    return bool(pd.Series(panel.emission_columns[name]).groupby(panel.subject).nunique().max() == 1)


def _covariate_rows(panel: Panel, name: str, own: Ints, occasion: Ints | None) -> Ints:
    """Return where each row's covariate comes from: the occasion, if it is only a visit's."""
    if occasion is None or (occasion == own).all() or name in panel.columns:
        return _nearest_given(panel, name)[own]
    return _nearest_given(panel, name)[own if _is_by_subject(panel, name) else occasion]


def _trial_rows(panel: Panel, name: str, rows: Visits) -> Ints:
    """Return where each row's trials come from: the visit, unless they are the subject's own."""
    if _is_by_subject(panel, name) or name in panel.emission_types or name in panel.columns:
        return _covariate_rows(panel, name, rows.own, rows.occasion)
    return np.where(rows.like == UNMEASURED, rows.own, rows.like)


class Emitter(NamedTuple):
    """A model at some parameters, and what it emits on rows that are like a panel's."""

    spec: Specification
    panel: Panel
    params: Floats

    def _predictors(
        self, model: ObservationModel, rows: Ints, time: Floats, occasion: Ints | None = None
    ) -> Floats:
        """Return a submodel's predictors as (states, each state's, rows), with the rows' values."""
        design = self.spec.design
        columns = {
            name: self.panel.emission_columns[name][
                _covariate_rows(self.panel, name, rows, occasion)
            ]
            for name in model.covariates
        }
        matrix = design.matrix(columns, time, design.columns_of(model.predictors))
        return linear_predictors(self.spec, model, self.params, matrix)[..., 0]

    def first_states(self, rng: np.random.Generator) -> Ints:
        """Return each subject's true first state: as it is known, or drawn from `initial`."""
        panel = self.panel
        state = panel.codes.compatible_states.argmax(axis=1)[panel.state_set[panel.firsts]]
        if (drawn := panel.entering[panel.firsts]).any():
            rows = panel.firsts[drawn]
            model = self.spec.observation.initial
            chances = model.chances(self._predictors(model, rows, panel.time[rows]))
            state[drawn] = _choose(chances, rng)
        return state

    def record_chances(self, rows: Ints, time: Floats) -> Floats:
        """Return the chance of each record as (true, recorded, rows)."""
        model = self.spec.observation.misclassification
        return model.chances(self._predictors(model, rows, time))

    def records(self, rows: Visits, rng: np.random.Generator) -> Ints:
        """Return what is recorded of rows whose codes are their true states."""
        code = rows.code
        for model in self.spec.observation.of_type(Misclassification):
            chances = model.chances(self._predictors(model, rows.own, rows.time, rows.occasion))
            code = _choose(chances[code, :, np.arange(len(code))].T, rng)
        return np.where(rows.certain(self.panel), rows.code, code)

    def outcomes(self, state: Ints, rows: Visits, rng: np.random.Generator) -> dict[str, Floats]:
        """Return each outcome in these true states, wherever the real study would measure it."""
        panel = self.panel
        found = {}
        place = np.cumsum(panel.codes.lasting) - 1
        for outcome in self.spec.observation.outcomes:
            own = np.flatnonzero(panel.codes.lasting[state] & rows.measure(panel, outcome.name))
            measured = rows[own]
            eta = self._predictors(outcome, measured.own, measured.time, measured.occasion)
            eta = eta[place[state[own]], :, np.arange(len(own))]
            given = {
                name: panel.emission_columns[name][_trial_rows(panel, name, measured)]
                for name in outcome.trial_columns
            }
            trials = outcome.trials_in(given, len(own))
            found[outcome.name] = np.full(len(state), np.nan)
            found[outcome.name][own] = outcome.family.draw(rng, trials, eta.T)
        return found

    def covariates(self, rows: Visits, outcomes: dict[str, Floats]) -> dict[Any, Any]:
        """Return the submodels' covariates and trials. A gap is filled only where one needs it."""
        panel = self.panel
        given: dict[str, Ints] = {}
        for submodel in self.spec.observation.submodels:
            needed = ~np.isnan(outcomes.get(submodel.name, rows.time))  # no time is missing
            wanted = {
                name: _covariate_rows(panel, name, rows.own, rows.occasion)
                for name in submodel.covariates
            }
            wanted |= {name: _trial_rows(panel, name, rows) for name in submodel.trial_columns}
            for name, found in wanted.items():
                gap = np.isnan(panel.emission_columns[name][rows.like])
                blank = gap & (name not in panel.columns)
                given.setdefault(name, np.where(blank, rows.like, found))[needed] = found[needed]
        return {name: panel.table.frame[name].array[panel.row[at]] for name, at in given.items()}


def _choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """Draw one of the options, along the first axis, for each column."""
    total = chances.cumsum(axis=0)
    return np.sum(total <= rng.random(chances.shape[1]) * total[-1], axis=0)
