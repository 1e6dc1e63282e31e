"""The probable true states behind each row of a panel."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.fitting.prepared import PreparedData
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock
from statsmodels_msm.numerics.likelihood import decoded
from statsmodels_msm.numerics.threads import ordered_map
from statsmodels_msm.specification.specification import Specification


class Decoding(NamedTuple):
    """Probabilities of the chain's states as (rows, states), and the likeliest path."""

    filtered: Floats
    smoothed: Floats
    path: Ints
    path_so_far: Ints  # where the likeliest path up to each row ends


def filtered_states(spec: Specification, panel: Panel, params: Floats) -> Floats:
    """Return the chain's probabilities given the past. Unless states are hidden, only if known."""
    if spec.hidden:
        return decode_panel(spec, panel, params).filtered
    return np.eye(len(spec.graph.states))[panel.state]


def decode_panel(
    spec: Specification, panel: Panel, params: Floats, by_phase: bool = False
) -> Decoding:
    """Decode every row, on the grid of the fit. Paths are of states, unless `by_phase`."""
    likelihood, coefficients = PreparedData(spec, panel, decoding=True).likelihood_at(params)
    rows, shape = len(panel.row), (len(panel.row), len(spec.graph.reported))
    found = Decoding(np.empty(shape), np.empty(shape), np.empty(rows, int), np.empty(rows, int))

    def work(block: ChainBlock) -> None:
        if block.records is None:
            raise TypeError("Only blocks with records can be decoded.")
        one, row = decoded(block, block.records, coefficients), block.records.row
        parts = np.exp(one.filtered[:-1].T), np.exp(one.smoothed[:-1].T), one.path, one.path_so_far
        for whole, part in zip(found, parts, strict=True):
            whole[row[row >= 0]] = part[row >= 0]

    list(ordered_map(work, [block for block in likelihood.blocks if isinstance(block, ChainBlock)]))
    reported = spec.graph.reported
    return (
        found
        if by_phase
        else found._replace(path=reported[found.path], path_so_far=reported[found.path_so_far])
    )
