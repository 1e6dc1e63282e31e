"""The states that a subject may be in, at each row and between rows."""

from dataclasses import replace

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Ints, by_rank, rank_in_run
from statsmodels_msm.specification.options import Codes
from statsmodels_msm.specification.schemes import BY_CODE, PANEL, is_watched


class Occupancy:
    """The states that each interval may pass through, as (rows, states)."""

    def __init__(self, code: Ints, schemes: Ints, codes: Codes, opens: Bools, sure: Bools) -> None:
        graph = replace(codes.graph, phases=())
        state_set = codes.state_sets(code, sure)
        scheme = np.maximum(np.roll(schemes, -1), PANEL)  # a missing one is dealt with later
        censored = np.roll(code, -1)[:, None] >= len(graph.states)
        at_row: Bools = codes.compatible_states[state_set]
        ranks = (at[opens[at]] for at in by_rank(rank_in_run(~np.roll(opens, 1))))
        steps = [(BY_CODE[k], at[scheme[at] == k]) for at in ranks for k in np.unique(scheme[at])]
        for how, at in steps:
            after = how.pattern(graph, at_row[at], at_row[at + 1], censored[at]).after
            at_row[at + 1] = _narrowed(at_row[at + 1], after)
        exact = is_watched(scheme)
        self.start = at_row.copy()
        self.ahead = np.where(exact[:, None], at_row, at_row @ graph.reachable)  # however it ends
        self.during = np.zeros_like(at_row)
        for how, at in reversed(steps):
            self.during[at] = how.pattern(graph, at_row[at], at_row[at + 1], censored[at]).support
            at_row[at] = _narrowed(at_row[at], self.during[at])
        self.end = np.roll(at_row, -1, axis=0)
        self.alike = 2 * state_set + exact  # intervals that differ only in how they end


def _narrowed(states: Bools, allowed: Bools) -> Bools:
    """Keep the allowed states. An impossible row is left as it is, to be refused later."""
    both = states & allowed
    return np.asarray(np.where(both.any(axis=1, keepdims=True), both, states))
