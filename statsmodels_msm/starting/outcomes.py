"""Starting values for outcomes: one regression for all states, which are then set apart."""

from itertools import islice, permutations

import numpy as np
from scipy import special

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.emissions import SubmodelDesign, submodel_designs
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.numerics.arrays import Floats

_WILD = 20  # times the range of the middle 98%: a value further out is a code or a slip
_FEWEST_RECORDS = 5  # of each state, for their outcomes to show the states' order
_WITHIN_STATE = 0.75  # the share of an outcome's spread that is left within a state
_SCATTER = 0.4  # of a random start's means, in sds: less than the gap between two states
_LOG_SD_SCATTER = 0.3  # likewise of the log of their sds


class OutcomeStarts:
    """Each outcome regressed on its covariates, and the direction in which their residuals vary."""

    def __init__(self, panel: Panel, parametrisation: Parametrisation) -> None:
        spec = parametrisation.spec
        self.parametrisation = parametrisation
        self.outcomes = spec.observation.outcomes
        designs = submodel_designs(spec, panel)[-len(self.outcomes) :]  # they come last
        self.columns = [design.columns for design in designs]
        self.fits: list[Floats] = []
        self.spreads: list[float] = []
        residuals = np.array([self._regress(panel, at, own) for at, own in enumerate(designs)])
        weights = np.where(panel.blank, 0, panel.weights[panel.subject])
        loading = np.linalg.eigh(np.einsum("un,vn->uv", residuals * weights, residuals))[1][:, -1]
        self.loading = loading / np.abs(loading).max() * (np.sign(loading[0]) or 1)
        states = np.flatnonzero(spec.codes.lasting)
        rising = special.ndtri((np.arange(len(states)) + 0.5) / len(states))
        self.orders = [rising, rising[::-1]]  # of the states along the loading
        if len(states) > 2:
            self.orders += map(np.array, islice(permutations(rising), 1, 5))
        seen = np.where(np.equal.outer(states, panel.state), weights, 0)
        if (np.count_nonzero(seen, axis=1) >= _FEWEST_RECORDS).all():
            score = self.loading @ residuals / (self.loading @ self.loading)
            self.orders.insert(0, seen @ score / seen.sum(axis=1))

    def _regress(self, panel: Panel, at: int, submodel: SubmodelDesign) -> Floats:
        """Keep an outcome's coefficients and spread, and return its standardised residuals."""
        outcome = self.outcomes[at]
        columns, rows, design, _ = submodel
        if not rows.size:  # an excerpt may miss a very rare outcome
            self.fits.append(np.zeros(len(columns)))
            self.spreads.append(1.0)
            return np.zeros(len(panel.row))
        centre, scale = self.parametrisation.centre, self.parametrisation.scale
        design = (design - centre[columns, None]) / scale[columns, None]
        y, trials, weights = panel.measurements(outcome)
        y = outcome.family.linked(y, trials) / outcome.outcome_scale
        reach = _WILD * np.ptp(np.quantile(y, [0.01, 0.99])) or np.inf
        y = np.clip(y, np.median(y) - reach, np.median(y) + reach)
        products = np.einsum("un,vn->uv", design * weights, design)
        fit = np.linalg.lstsq(products, design @ (weights * y), rcond=1e-6)[0]
        spread = np.sqrt(np.average((y - fit @ design) ** 2, weights=weights)) or 1.0
        self.fits.append(fit)
        self.spreads.append(spread)
        residuals = np.zeros(len(panel.row))
        residuals[rows] = (y - fit @ design) / spread
        return residuals

    def fill(self, guess: Floats, means: Floats, at: int | None, rng: np.random.Generator) -> None:
        """Set the outcomes' slopes and their predictors' means: as planned, or else at random."""
        rows = self.parametrisation.spec.design.emission_rows
        cells = self.parametrisation.cells
        size = len(self.orders[0])
        if at is None:
            order = rng.permutation(self.orders[-1]) * rng.uniform(0.7, 1.8)
            order += rng.normal(0, _SCATTER, size)
        else:
            order = self.orders[at % len(self.orders)]
        for j, outcome in enumerate(self.outcomes):
            own = outcome.predictors
            apart = order * self.loading[j]
            apart += rng.normal(0, _SCATTER if at is None and j else 0, size)
            means[own[:, 0]] = self.fits[j][0] + self.spreads[j] * apart
            log_sd = np.log(_WITHIN_STATE * self.spreads[j] * outcome.outcome_scale)
            scatter = _LOG_SD_SCATTER if at is None else 0
            means[own[:, 1:]] = rng.normal(log_sd, scatter, own[:, 1:].shape)
            slopes = np.flatnonzero(np.isin(cells.transition, rows[own[:, 0]]))
            guess[slopes] = self.fits[j][np.searchsorted(self.columns[j], cells.column[slopes])]
