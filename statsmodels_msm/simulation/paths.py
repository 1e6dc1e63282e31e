"""Exact simulation of moves under time-varying hazards, by thinning.

On each step of a mesh every hazard has a constant ceiling. Moves are proposed at the
ceilings and accepted in proportion to the true hazards, so the mesh affects only the
cost. All subjects advance together, one proposal or one step at a time.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from statsmodels_msm.discretisation.mesh import Mesh, Spans, build_mesh
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run, last_of_run
from statsmodels_msm.prediction.engine import design_matrix
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.specification import Specification

_SUBJECTS_AT_ONCE = 20_000  # bounds the memory that a mesh takes
_PROBES = np.linspace(1e-9, 1 - 1e-9, 5)  # of a step, clear of any jump at its ends
_MARGINS = (0.02, 0.5, 2.0, 5.0)  # of a log ceiling over the probes, tried in turn
_MOST_ROUNDS = 20_000  # more moves than that mean a mistake in the rates
_MOST_CUTS = 6  # of a steep step, each into three
_LARGEST = 600  # of a log hazard, so that nothing overflows


class Moves(NamedTuple):
    """Every move, in order: the span in which it fell, its time, and the new state.

    A prompted visit is a move to the same state.
    """

    span: Ints
    time: Floats
    state: Ints


def simulate_moves(
    spec: Specification,
    params: Floats,
    spans: Spans,
    subject: Ints,
    initial: Ints,
    rng: Generator,
    one_stay: bool = False,
) -> Moves:
    """Follow each subject through their successive spans, or `one_stay`, from their first state."""
    found = []
    for first in range(0, len(initial), _SUBJECTS_AT_ONCE):
        rows = np.arange(*np.searchsorted(subject, [first, first + _SUBJECTS_AT_ONCE]))
        if not rows.size:  # all of these are seen once
            continue
        part = Spans(take(spans.columns, rows), spans.start[rows], spans.end[rows])
        thinning = _Thinning(spec, params, part, subject[rows])
        for margin in _MARGINS:
            if moves := thinning.run(initial, margin, rng, one_stay):
                break
        else:
            raise SpecificationError(
                "A hazard has a spike too narrow to simulate. Write it as I((a < t) & (t < b))."
            )
        order = np.lexsort((moves.time, moves.span))
        found.append((rows[moves.span[order]], moves.time[order], moves.state[order]))
    return Moves(*map(np.concatenate, zip(*found, strict=True)))


class _Thinning:
    """The ceilings over some subjects' spans, and the paths that are drawn under them."""

    def __init__(self, spec: Specification, params: Floats, spans: Spans, subject: Ints) -> None:
        self.spec = spec
        self.spans = spans
        self.params = params
        self.levels = spec.design.levels(spans.columns)
        longest = spec.longest_step / 2 if spec.design.varies else np.inf
        self.mesh: Mesh = build_mesh(spec.timeline, spans, longest)
        for cuts in range(_MOST_CUTS + 1):
            self.subject = subject[self.mesh.owner]
            steps = np.arange(len(self.subject))
            fractions = np.outer(_PROBES, np.ones(len(steps)))
            probed = np.array([self._log_hazards(steps, one)[1] for one in fractions])
            bend = np.abs(np.diff(probed, 2, axis=0)).max(axis=0)
            self.peak = probed.max(axis=0) + bend
            # Over a steep hazard a ceiling is a guess, and nearly every proposal is wasted.
            steep = (bend > 1) & (self.peak > -6)
            steep |= (np.ptp(probed, axis=0) > 3) & (self.peak > 2)
            if not steep.any() or cuts == _MOST_CUTS:
                break
            self.mesh = self.mesh.split(np.where(steep.any(axis=0), 3, 1))

    def _log_hazards(self, step: Ints, fraction: Floats) -> tuple[Floats, Floats]:
        """Return the time, and each log hazard per unit of the step's fraction."""
        nodes = self.mesh.at(fraction, step)
        design = self.spec.design
        columns = self.spans.columns
        matrix = nodes.design(lambda span, time: design_matrix(design, take(columns, span), time))
        levels = self.levels[:, nodes.owner] if len(self.levels) else self.levels
        return nodes.time, design.log_hazards(self.params, matrix, levels) + nodes.log_width

    def run(self, initial: Ints, margin: float, rng: Generator, one_stay: bool) -> Moves | None:
        """Draw the paths. Give up if a ceiling proves too low, as they would be wrong."""
        graph = self.spec.graph.expanded
        leaves = np.equal.outer(graph.source, np.arange(len(graph.states)))
        ceiling = np.exp(np.minimum(self.peak + margin, _LARGEST))
        is_last = last_of_run(self.subject)
        step = np.flatnonzero(first_of_run(self.subject))
        state = self.spec.graph.entry[initial[self.subject[step]]]
        fraction = np.zeros(len(step))
        found = [(step[:0], fraction[:0], state[:0])]
        for _ in range(_MOST_ROUNDS):
            if not step.size:
                return Moves(*map(np.concatenate, zip(*found, strict=True)))
            total = np.sum(ceiling[:, step] * leaves[:, state], axis=0)
            with np.errstate(divide="ignore", over="ignore"):
                fraction = fraction + rng.standard_exponential(len(step)) / total
            inside = np.flatnonzero(fraction < 1)
            if inside.size:
                time, log_hazards = self._log_hazards(step[inside], fraction[inside])
                hazards = np.exp(np.minimum(log_hazards, _LARGEST)) * leaves[:, state[inside]]
                if (hazards > ceiling[:, step[inside]]).any():
                    return None
                level = rng.random(len(inside)) * total[inside]
                pick = np.sum(hazards.cumsum(axis=0) < level, axis=0)
                accepted = pick < len(hazards)
                moved = inside[accepted]
                state[moved] = graph.target[pick[accepted]]
                seen = self.spec.graph.origin[pick[accepted]] >= 0  # a change of phase is not
                seen |= self.spec.graph.visit[pick[accepted]]
                entered = self.spec.graph.reported[state[moved]]
                span = self.mesh.owner[step[moved]]
                found.append((span[seen], time[accepted][seen], entered[seen]))
            through = fraction >= 1
            going = leaves[:, state].any(axis=0) & ~(through & is_last[step])
            if one_stay:
                going &= self.spec.graph.reported[state] == initial[self.subject[step]]
            step = np.where(through, step + 1, step)[going]
            state = state[going]
            fraction = np.where(through, 0.0, fraction)[going]
        raise too_many_moves(_MOST_ROUNDS)


def too_many_moves(most: int) -> SpecificationError:
    """Return the error for a simulation that would not end."""
    return SpecificationError(
        f"Some subjects make more than {most:,} moves. Check that the rates are on the log scale, "
        "and in the unit of the time column."
    )
