"""Simulation under a stay clock: one stay at a time, each by thinning on its own clock."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from statsmodels_msm.discretisation.mesh import Spans
from statsmodels_msm.numerics.arrays import Floats, Ints, expand
from statsmodels_msm.simulation.paths import Moves, simulate_moves, too_many_moves
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.one_state import in_state
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED

_MOST_ROUNDS = 2_000  # each makes a mesh, and more moves than that mean a mistake in the rates


class _Subjects(NamedTuple):
    """Where each subject has got to."""

    state: Ints
    entered: Floats
    spent: Floats  # in that state: kept apart from the entry, lest a short stay be rounded away


def simulate_stays(
    spec: Specification, params: Floats, spans: Spans, subject: Ints, initial: Ints, rng: Generator
) -> Moves:
    """Do as `simulate_moves` does. A subject's first span says when their state was entered."""
    everyone = np.arange(len(initial))
    first, stop = (np.searchsorted(subject, everyone, side) for side in ("left", "right"))
    going = stop > first
    entered = np.where(going, np.append(spans.columns[ENTERED], 0)[first], 0)
    now = np.append(spans.start, 0)[first]
    entered = np.where(spec.design.stay_states[initial], entered, now)
    at = _Subjects(np.array(initial), entered, now - entered)
    views = {state: in_state(spec, state) for state in np.unique(spec.graph.rate_states).tolist()}
    found = [Moves(first[:0], now[:0], first[:0])]
    for _ in range(_MOST_ROUNDS):
        going &= np.isin(at.state, list(views))
        if not going.any():
            moves = Moves(*map(np.concatenate, zip(*found, strict=True)))
            order = np.lexsort((moves.time, moves.span))
            return Moves(moves.span[order], moves.time[order], moves.state[order])
        for state, view in views.items():
            who = np.flatnonzero(going & (at.state == state))
            if not who.size:
                continue
            owner, rank = expand(stop[who] - first[who])
            rows = first[who][owner] + rank
            clocked = spec.design.stay_states[state]
            origin = np.where(clocked, at.entered, 0)[who]
            since = np.where(clocked, at.spent, at.entered)[who]
            # Few stays outlast the data's longest, so hazards are read beyond it only for those.
            longest = spec.longest_stays[state] or np.inf
            until = np.where(since < longest, longest, 2 * since)
            start = np.maximum(spans.start[rows] - origin[owner], since[owner])
            end = np.minimum(spans.end[rows] - origin[owner], until[owner])
            real = end > start
            rows = rows[real]
            owner = owner[real]
            columns = take(spans.columns, rows) | {ENTERED: at.entered[who][owner]}
            own = Spans(columns, start[real], end[real])
            moves = _first_moves(view, params, own, owner, np.full(len(who), state), rng)
            going[who] = until < spans.end[stop[who] - 1] - origin
            at.spent[who] = until

            span = rows[moves.span]
            mover = subject[span]
            # A table cannot hold a stay that is too short to change the time.
            earliest = np.nextafter(np.maximum(at.entered[mover], spans.start[span]), np.inf)
            time = np.maximum(origin[owner[moves.span]] + moves.time, earliest)
            found.append(Moves(span, time, moves.state))
            left = moves.state != state  # a stay goes on through a prompted visit
            mover = mover[left]
            at.state[mover] = moves.state[left]
            at.entered[mover] = time[left]
            at.spent[mover] = 0
            first[mover] = span[left]
            going[mover] = True
    raise too_many_moves(_MOST_ROUNDS)


def _first_moves(
    view: Specification, params: Floats, spans: Spans, owner: Ints, states: Ints, rng: Generator
) -> Moves:
    if not owner.size:
        return Moves(owner, spans.start, owner)
    return simulate_moves(view, params, spans, owner, states, rng, one_stay=True)
