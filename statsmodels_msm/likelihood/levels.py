"""A partition whose terms are the levels of a frailty, each of them made of chains."""

from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from statsmodels_msm.data.frailty import subject_levels
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.fitting.parametrisation import DesignSummary, Parametrisation
from statsmodels_msm.likelihood.frailty import LevelMixture, NodeMesh, first_nodes
from statsmodels_msm.likelihood.partition import Partition
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.likelihood import BlockLikelihood
from statsmodels_msm.specification.design_frailty import Frailty
from statsmodels_msm.specification.schemes import is_prompted
from statsmodels_msm.specification.specification import Specification


class LevelPartition(Partition):
    """Its `weights` are those of the levels, and a `subset` is of levels too."""

    _mesh_kind = NodeMesh

    def __init__(self, spec: Specification, panel: Panel, decoding: bool = False) -> None:
        super().__init__(spec, panel, decoding)
        self.frailty = cast(Frailty, spec.design.frailty)
        self.grouping = subject_levels(panel, self.frailty)
        level = self.grouping.of_subject
        places = level[self.chains.member_subject], self.chains.member_chain
        self.members = sparse.csr_array((np.ones(len(places[0])), places))
        self.weights = panel.weights[self.grouping.firsts]
        events = np.append(panel.changes, np.flatnonzero(is_prompted(panel.scheme) & panel.opens))
        self.nodes = first_nodes(np.bincount(level[panel.subject[events]]).max(initial=0))

    @cached_property
    def membership(self) -> sparse.csr_array:
        """An equal share of its level for each subject, as (levels, subjects)."""
        level = self.grouping.of_subject
        return sparse.csr_array((1 / np.bincount(level)[level], (level, np.arange(len(level)))))

    def subset(self, chosen: Ints, weights: Floats, spec: Specification) -> "LevelPartition":
        """Return some levels under other weights. `spec` may differ in its grid."""
        members = self.members[chosen]
        used = np.unique(members.indices)
        other = cast(LevelPartition, super().subset(used, weights, spec))
        other.members = members[:, used]
        return other

    def summary(self) -> DesignSummary:
        """Give the column of z the moments of a standard normal, though it holds ones."""
        summary = super().summary()
        z = self.frailty.column
        mean, covariance, _ = summary.hazards
        mean[z] = covariance[z] = covariance[:, z] = 0
        covariance[z, z] = 1
        return summary

    def likelihood(self, parametrisation: Parametrisation, share: float = 1.0) -> BlockLikelihood:
        """Return the likelihood on its first nodes, and on the coarsest mesh if it has one."""
        chains = super().likelihood(parametrisation, share)
        if not self.weights.size:
            return chains
        loading = self.cells.column == self.frailty.column
        mean_weight = min(parametrisation.mean_weight, 1.0) * share
        levels = self.weights, self.members, loading, self.nodes
        return LevelMixture(chains.blocks, *levels, chains, mean_weight)

    @property
    def _chain_weights(self) -> Floats:
        return np.asarray(self.weights @ self.members)
