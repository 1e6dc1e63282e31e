"""What predictions need to know of the fitted subjects, kept with a fit when its rows go."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from statsmodels_msm.data.clocks import state_clocks
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.excess import Excess, excesses, limits_with
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.decoding import decode_panel
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.specification.column_types import Columns, ColumnType
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.specification import Specification

_EARLIEST_SHARE = 0.1  # of the entrants: these stand for the cohort when the data start
_FEWEST_ENTRANTS = 30  # so that their shares are more than noise
_EDGES = 200  # between times of entry: four rounds tell a billion apart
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
    excesses: tuple[Excess, ...]


def summarise_sample(problem: PanelProblem, fit: FitOutput) -> SampleSummary:
    """Summarise the fitted rows."""
    panels = problem.panels
    latest, one_first_time = _latest_entry(panels)
    counts, entrants, doubts = panels.total(_first_states, problem.spec, fit.params, latest)
    found = excesses(problem, fit)
    return SampleSummary(
        first_states=counts / counts.sum(),
        entrants=entrants,
        one_first_state=bool((doubts == 0).any()),
        one_first_time=one_first_time,
        ranges=rounded_ranges(panels.each.apply(_extremes, problem.spec.design)),
        clocks=panels.roughly(state_clocks),
        limits=limits_with(problem, fit, found),
        excesses=found,
    )


def _first_states(
    panel: Panel, spec: Specification, params: Floats, latest: float
) -> tuple[Floats, float, Ints]:
    """Count the earliest entrants by state and in all; and by state, all who may not be in it."""
    first = spec.state_shares(
        panel.state[panel.firsts],
        lambda: decode_panel(spec, panel, params).smoothed[panel.firsts],
    )
    first = np.where(spec.graph.expanded.living, first, 0)
    weights = np.where(panel.time[panel.firsts] <= latest, panel.weights, 0)
    return weights @ first, float(weights.sum()), np.sum(~(first > _CERTAIN), axis=0)


def _extremes(panel: Panel, design: Design) -> dict[str, list[float]]:
    return extremes(panel.emission_columns | panel.columns, design.emission_types | design.types)


def _latest_entry(panels: Panels) -> tuple[float, bool]:
    """Return the time by which the earliest entrants have entered, and whether all enter at once.

    Any who tie are among them. The time is closed in on by counts, which partitions can add up.
    """
    entries = panels.each.derive(lambda panel: (panel.time[panel.firsts], panel.weights))
    total = sum(entries.apply(lambda own: own[1].sum()))
    enough = min(max(_EARLIEST_SHARE * total, _FEWEST_ENTRANTS), total) * _CERTAIN
    low, high = _first_and_last(entries, -np.inf, np.inf)
    at_once = low == high
    while low < high:
        edges = np.linspace(low, high, _EDGES).clip(max=np.nextafter(high, low))
        edges[-1] = high
        at = int(np.searchsorted(added(entries.apply(_entered_by, edges)), enough))
        low, high = _first_and_last(entries, edges[at - 1] if at else -np.inf, edges[at])
    return low, at_once


def _entered_by(entries: tuple[Floats, Floats], edges: Floats) -> Floats:
    times, weights = entries
    return np.bincount(np.searchsorted(edges, times), weights, len(edges) + 1).cumsum()[:-1]


def _first_and_last(entries: Parts[Any], after: float, until: float) -> tuple[float, float]:
    def ends(own: tuple[Floats, Floats]) -> tuple[float, float]:
        times = own[0][(own[0] > after) & (own[0] <= until)]
        return times.min(initial=np.inf), times.max(initial=-np.inf)

    firsts, lasts = zip(*entries.apply(ends), strict=True)
    return float(min(firsts)), float(max(lasts))


def extremes(columns: Columns, types: dict[str, ColumnType]) -> dict[str, list[float]]:
    """Return each numeric covariate's least and greatest value, if it has any."""
    numeric = (name for name, kind in types.items() if kind.levels is None)
    finite = {name: columns[name][np.isfinite(columns[name])] for name in numeric}
    return {name: [own.min(), own.max()] if own.size else [] for name, own in finite.items()}


def rounded_ranges(parts: list[dict[str, list[float]]]) -> dict[str, tuple[float, float]]:
    """Return each covariate's range, from the partitions' `extremes`."""
    return {name: _rounded(added([own[name] for own in parts])) for name in parts[0]}


def _rounded(values: list[float]) -> tuple[float, float]:
    """Round outwards to a tenth of the range or less, so as to hold no subject's own value."""
    low, high = min(values), max(values)
    digit = 10 ** np.floor(np.log10((high - low) or 1) - 1)
    return float(np.floor(low / digit + 1e-9) * digit), float(np.ceil(high / digit - 1e-9) * digit)
