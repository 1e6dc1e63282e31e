"""What predictions need to know of the fitted subjects, kept with a fit when its rows go."""

from dataclasses import dataclass

import numpy as np

from statsmodels_msm.data.clocks import state_clocks
from statsmodels_msm.diagnosis.boundaries import boundary_limits
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.decoding import decode_panel
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats

_EARLIEST_SHARE = 0.1  # of the entrants: these stand for the cohort when the data start
_FEWEST_ENTRANTS = 30  # so that their shares are more than noise
_CERTAIN = 1 - 1e-9  # one, but for rounding


@dataclass(frozen=True)
class SampleSummary:
    """Where the subjects began, and how far their data reach."""

    first_states: Floats  # of the earliest entrants, as shares of the expanded graph's states
    entrants: float  # how many those are
    one_first_state: bool  # whether every subject began in the same state
    one_first_time: bool
    ranges: dict[str, tuple[float, float]]  # of the numeric covariates, rounded outwards
    clocks: tuple[str, ...]  # covariates that follow the subject's own moves
    limits: Floats  # rows of parameters: each boundary's, as far from it as the data allow


def summarise_sample(problem: PanelProblem, fit: FitOutput) -> SampleSummary:
    """Summarise the fitted rows."""
    spec = problem.spec
    panel = problem.panel
    first = spec.state_shares(
        panel.state[panel.firsts],
        lambda: decode_panel(spec, panel, fit.params).smoothed[panel.firsts],
    )
    first = np.where(spec.graph.expanded.living, first, 0)
    entry = panel.time[panel.firsts]
    weights = np.where(entry <= _latest_entry(entry, panel.weights), panel.weights, 0)
    counts = weights @ first
    types = spec.design.emission_types | spec.design.types
    columns = panel.emission_columns | panel.columns
    numeric = [name for name, kind in types.items() if kind.levels is None]
    return SampleSummary(
        first_states=counts / counts.sum(),
        entrants=float(weights.sum()),
        one_first_state=bool((first > _CERTAIN).all(axis=0).any()),
        one_first_time=bool(np.ptp(entry) == 0),
        ranges={name: rounded_range(columns[name]) for name in numeric},
        clocks=state_clocks(panel),
        limits=boundary_limits(problem, fit),
    )


def _latest_entry(entry: Floats, weights: Floats) -> float:
    """Return the time by which the earliest entrants have entered. Any who tie are among them."""
    order = np.argsort(entry)
    entered = np.cumsum(weights[order])
    enough = max(_EARLIEST_SHARE * entered[-1], _FEWEST_ENTRANTS) * _CERTAIN
    return float(entry[order[min(np.searchsorted(entered, enough), len(order) - 1)]])


def rounded_range(values: Floats) -> tuple[float, float]:
    """Round outwards to a tenth of the range or less, so as to hold no subject's own value."""
    values = values[np.isfinite(values)]
    low, high = values.min(), values.max()
    digit = 10 ** np.floor(np.log10((high - low) or 1) - 1)
    return float(np.floor(low / digit + 1e-9) * digit), float(np.ceil(high / digit - 1e-9) * digit)
