"""Starting values: crude rates, as if each subject took the shortest way."""

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints


def crude_log_rates(
    source: Ints, target: Ints, distance: Floats, moves: Floats, exposure: Floats
) -> Floats:
    """Estimate each log rate from counts of intervals and their total length.

    `moves` and `exposure` are by state at the start and state at the end. An
    interval's time is shared out along its shortest paths.
    """
    counts, time = np.zeros(len(source)), exposure.diagonal().copy()
    for first, last in zip(*np.nonzero(moves * np.isfinite(distance)), strict=True):
        hops = distance[first, last]
        on_path = distance[first, source] + 1 + distance[target, last] == hops
        if hops > 0:
            share = on_path * hops / on_path.sum()
            counts += share * moves[first, last]
            np.add.at(time, source, share * exposure[first, last] / (hops + 1))
            time[last] += exposure[first, last] / (hops + 1)
    # Half a move in one more typical interval keeps every rate positive and finite.
    typical = exposure.sum() / moves.sum()
    return np.log((counts + 0.5) / (time[source] + typical))
