"""The likeliest path of states, where a state may be a group of phases.

Such a path's probability is summed over its phases, so two paths that reach one state cannot always
be ranked yet. A path is given up once another is at least as likely in every phase. With one phase
to a state that leaves one path to each, and this is Viterbi's algorithm.
"""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run, rank_in_run
from statsmodels_msm.numerics.decoding import Trellis, log_sum

MOST_PATHS = 100  # kept for one state of one chain; the work grows as its square
_TIE = 1e-10  # in log probability: rounding


class Paths(NamedTuple):
    """States by record."""

    whole: Ints  # on the likeliest path of the record's chain
    so_far: Ints  # at the end of the likeliest path up to the record
    cut_short: Bools  # whether a path that might yet have won was given up there


class _Front(NamedTuple):
    """The paths still in play, each up to the same position in its chain."""

    record: Ints
    state: Ints
    parent: Ints  # among those of the position before
    logs: Floats  # of the probability, as (phases, paths)

    def take(self, chosen: Ints) -> "_Front":
        return _Front._make(part[..., chosen] for part in self)


def likeliest_paths(trellis: Trellis, state: Ints) -> Paths:
    """Search every chain at once. `state` is that of each phase, in rising order."""
    count = trellis.logs.shape[1]
    following = np.full(count, -1)
    for before, here in trellis.ranks:
        following[before] = here
    # States with fewer phases are padded with the trellis's last, which is impossible.
    phases = np.full((np.bincount(state).max(), state.max() + 1), len(state))
    phases[rank_in_run(first_of_run(state)), state] = np.arange(len(state))
    size = phases.shape[1]

    found = Paths(np.empty(count, int), np.empty(count, int), np.zeros(count, dtype=bool))
    at, entered = expand(np.full(len(trellis.firsts), size))
    record = trellis.firsts[at]
    front = _Front(record, entered, at, trellis.logs[phases[:, entered], record])
    history = []
    while front.record.size:
        front, crowded = _undominated(front)
        found.cut_short[crowded] = True
        order = np.lexsort((-log_sum(front.logs), front.record))
        best = order[first_of_run(front.record[order])]
        found.so_far[front.record[best]] = front.state[best]
        history.append((front, best[following[front.record[best]] < 0]))

        going = np.flatnonzero(following[front.record] >= 0)
        at, entered = expand(np.full(len(going), size))
        parent = going[at]
        record = following[front.record[parent]]
        moves = trellis.moves[phases[:, None, front.state[parent]], phases[:, entered], record]
        front = _Front(record, entered, parent, log_sum(front.logs[:, None, parent] + moves))

    chosen = np.empty(0, dtype=int)
    for front, ending in reversed(history):
        chosen = np.append(chosen, ending)
        found.whole[front.record[chosen]] = front.state[chosen]
        chosen = front.parent[chosen]
    return found


def _undominated(front: _Front) -> tuple[_Front, Ints]:
    """Return the paths that may yet win, and the records that had too many of them."""
    total = log_sum(front.logs)
    # A chain that is impossible still needs a path.
    possible = np.flatnonzero((total > -np.inf) | (front.state == 0))
    goal = front.record * (front.state.max() + 1) + front.state
    waiting = possible[np.lexsort((-total[possible], goal[possible]))]
    kept: list[Ints] = []
    while waiting.size and len(kept) < MOST_PATHS:
        leads = first_of_run(goal[waiting])
        leaders = waiting[leads]
        kept.append(leaders)
        rival = leaders[np.cumsum(leads) - 1]
        waiting = waiting[(front.logs[:, waiting] > front.logs[:, rival] + _TIE).any(axis=0)]
    return front.take(np.concatenate(kept)), front.record[waiting]
