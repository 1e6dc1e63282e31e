"""Some levels of a frailty at each value of z: what a prediction from their histories needs."""

from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm.likelihood.levels import LevelPartition
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import parts_of
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.frailty import FrailtyMixture, Nodes, mixed


def level_scores(
    problem: PanelProblem, params: Floats, levels: Ints, coarsest: Nodes
) -> tuple[Floats, Floats, Floats]:
    """Return nodes, their shares as (levels, nodes), and scores as (levels, nodes, parameters).

    `levels` are positions among the problem's `units`.
    """
    likelihood, coefficients = problem.likelihood_at(params)
    parts = parts_of(likelihood)
    spacings, reaches = zip(coarsest, *parts.apply(getattr, "nodes", coarsest), strict=True)
    nodes = Nodes(min(spacings), max(reaches)).values
    labels = problem.units[levels]
    distinct = np.unique(levels, return_inverse=True)[1]
    found = parts.apply(_at_nodes, problem.partitions, coefficients, nodes, labels)
    whole = np.concatenate([own for own in found if own is not None], axis=1)[:, distinct]
    shares = mixed(nodes, whole[..., 0])[1].T
    scores = np.where(shares.T[..., None] > 0, whole[..., 1:], 0).swapaxes(0, 1)
    named = scores.reshape(-1, len(coefficients)) @ problem.parametrisation.to_cells
    return nodes, shares, named.reshape(*shares.shape, -1)


def _at_nodes(
    mixture: FrailtyMixture,
    partition: LevelPartition,
    coefficients: Floats,
    nodes: Floats,
    labels: pd.Index,
) -> Any:
    """Return (nodes, the partition's wanted levels, a log-likelihood and its score)."""
    wanted = partition.grouping.labels.isin(labels)
    if not wanted.any():
        return None
    return np.array([np.column_stack(mixture.given(coefficients, z))[wanted] for z in nodes])
