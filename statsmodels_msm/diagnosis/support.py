"""Where the data lie among the arguments of each smooth."""

from collections.abc import Callable
from typing import Any

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.predictors import Kind
from statsmodels_msm.specification.schemes import is_dated_move, is_prompted, is_timed
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.splines import CyclicBasis, SplineBasis
from statsmodels_msm.specification.stay import ENTERED

_BINS = 24  # on each axis of a surface: as fine as a figure shows, and hides single subjects
_MOST_INTERVALS = 20_000  # are enough to show where the data lie
_ENOUGH_MOVES = 20  # with fewer, no knots would help


def _arguments(
    panel: Panel, spec: Specification, j: int, rows: Ints, shares: Floats
) -> tuple[Floats, ...]:
    """Evaluate a smooth's arguments so far through each of these intervals."""
    design = spec.design
    time = panel.time[rows] + shares * (panel.time[rows + 1] - panel.time[rows])
    factor = design.factors[spec.smooth_terms[j].factors[0]]
    variables = design.variables(take(panel.columns, rows), time)
    return tuple(factor.expression.evaluate(variables).arguments)


def _intervals_with(panel: Panel, transitions: list[int]) -> Ints:
    """Return the intervals that seem to hold a move of these transitions."""
    graph = panel.codes.graph
    starts = panel.changes[:: len(panel.starts) // (10 * _MOST_INTERVALS) + 1]
    source = graph.source[transitions]
    target = graph.target[transitions]
    distance = graph.distance
    detour = distance[:, None, source] + 1 + distance[target].T
    on_the_way = (detour == distance[..., None]).any(axis=2) & np.isfinite(distance)
    on_the_way = np.pad(on_the_way, (0, 1))  # for an unknown state, whose code is -1
    found = starts[on_the_way[panel.state[starts], panel.state[starts + 1]]]
    # A dated move that is the only one into its state shows itself, whatever the row before says.
    sole = np.bincount(graph.target[list(graph.dated)], minlength=len(graph.states)) == 1
    entered = target[np.isin(transitions, graph.dated) & sole[target]]
    return np.union1d(found, _ending_in(panel, entered, is_dated_move)) if entered.size else found


def _ending_in(panel: Panel, states: Ints | list[int], by: Callable[[Ints], Bools]) -> Ints:
    """Return the intervals that end in these states, by some scheme."""
    starts = panel.starts[:: len(panel.starts) // (10 * _MOST_INTERVALS) + 1]
    return starts[by(panel.scheme[starts + 1]) & np.isin(panel.state[starts + 1], states)]


def _events(panel: Panel, spec: Specification, j: int) -> tuple[Ints, Floats]:
    """Return the intervals with a smooth's moves and visits, and how far through them those are."""
    own = [spec.design.predictor_of(term) for term in spec.terms_of(j)]
    transitions = [one.place for one in own if one.kind is Kind.TRANSITION]
    moves = _intervals_with(panel, transitions)
    states = [one.place for one in own if one.kind is Kind.VISIT]
    visits = _ending_in(panel, states, is_prompted) if states else moves[:0]
    shares = np.append(_shares(panel, moves, transitions), np.ones(len(visits)))
    return np.append(moves, visits), shares


def _shares(panel: Panel, rows: Ints, transitions: list[int]) -> Floats:
    """Put an exactly timed move at the end of its interval, and any other in the middle."""
    last = np.isin(panel.state[rows + 1], panel.codes.graph.target[transitions])
    return np.where(is_timed(panel.scheme[rows + 1]) & last, 1.0, 0.5)


def move_times(panel: Panel, transition: int) -> Floats:
    """Return about when each move of a transition that the records show was made."""
    rows = _intervals_with(panel, [transition])
    shares = _shares(panel, rows, [transition])
    return panel.time[rows] + shares * (panel.time[rows + 1] - panel.time[rows])


def move_stays(panel: Panel, transition: int) -> Floats:
    """Return about how long the stays had lasted that those moves ended."""
    entered = panel.columns[ENTERED][_intervals_with(panel, [transition])]
    return np.maximum(move_times(panel, transition) - entered, 0)


def move_arguments(panel: Panel, spec: Specification, j: int) -> tuple[Floats, ...]:
    """Return a smooth's arguments at those moves, or nothing if there are none."""
    rows, shares = _events(panel, spec, j)
    found = _arguments(panel, spec, j, rows, shares) if rows.size else ()
    basis = spec.smooth_bases[j]
    return tuple(x % basis.period for x in found) if isinstance(basis, CyclicBasis) else found


def knot_notes(problem: PanelProblem) -> list[str]:
    """Suggest quantiles where equal knots leave most of a basis without events."""
    spec = problem.spec
    names = []
    for j, basis in enumerate(spec.smooth_bases):
        on_hazard = spec.design.on_hazard(spec.smooth_terms[j])
        if isinstance(basis, SplineBasis) and basis.knots is None and on_hazard:
            moves, events = problem.panels.total(_events_by_column, spec, j)
            if moves >= _ENOUGH_MOVES and 2 * np.sum(events < max(1, 0.002 * moves)) >= basis.k:
                names.append(spec.smooth_names[j])
    note = (
        f"Equal knots leave half or more of the basis of {listing(names, quote=False)} with "
        'almost no events, so the curve is coarse where they are. Try knots="quantile".'
    )
    return [note] if names else []


def _events_by_column(panel: Panel, spec: Specification, j: int) -> tuple[float, Any]:
    """Count a spline's moves, and share them among the columns of its basis."""
    weights = panel.weights[panel.subject[_events(panel, spec, j)[0]]]
    if not weights.size:
        return 0.0, 0.0
    return weights.sum(), spec.smooth_bases[j](*move_arguments(panel, spec, j)) @ weights


def supports(problem: PanelProblem) -> tuple[Bools, ...]:
    """Mark, on a coarse grid over each surface, where somebody may have been at risk."""
    spec = problem.spec
    found = []
    for j, basis in enumerate(spec.smooth_bases):
        grid = np.empty((0, 0))
        if len(basis.ranges) == 2 and not spec.design.on_hazard(spec.smooth_terms[j]):
            grid = np.ones((_BINS, _BINS))
        elif len(basis.ranges) == 2:
            grid = problem.panels.total(_coverage, spec, j, False)
            grid = grid if grid.any() else problem.panels.total(_coverage, spec, j, True)
        found.append(grid > 0)
    return tuple(found)


def _coverage(panel: Panel, spec: Specification, j: int, everyone: bool) -> Floats:
    """Count points along the intervals at risk, or along `everyone`'s, on a surface's grid."""
    own = [term.predictor for term in spec.terms_of(j)]
    at_risk = panel.codes.masks[:, spec.graph.rate_states[own]].sum(axis=1)[panel.code] > 0
    rows = np.union1d(panel.starts[at_risk[panel.starts] | everyone], _events(panel, spec, j)[0])
    if not rows.size:
        return np.zeros((_BINS, _BINS))
    rows = rows[:: len(rows) // _MOST_INTERVALS + 1]
    shares = np.tile(np.linspace(1e-6, 1, 12), len(rows))
    x, z = _arguments(panel, spec, j, rows.repeat(12), shares)
    return np.histogram2d(x, z, _BINS, spec.smooth_bases[j].ranges)[0]
