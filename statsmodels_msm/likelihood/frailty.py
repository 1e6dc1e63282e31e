"""A frailty's mixture, whose nodes and mesh are refined until the log-likelihood settles."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm.likelihood.meshing import MeshedLikelihood, StepErrors, step_errors
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.blocks import ChainBlock
from statsmodels_msm.numerics.frailty import FrailtyMixture, Nodes, mixed
from statsmodels_msm.numerics.likelihood import Block, BlockLikelihood
from statsmodels_msm.numerics.parts import Parts

_FOR_MESH = 2 / 3  # of the target
_FOR_NODES = 1 / 6  # likewise, for their spacing and again for their reach
_AIM = 0.3  # of those shares, once nodes must change: the estimates have yet to move
_FIRST = Nodes(0.75, 4.5)  # enough to climb by, for loadings near 1 and a move or two a level
_FIRST_SPACING = 1.5  # in posterior standard deviations, at a loading of 1
_FURTHER = 1.5  # in z: how far beyond the last node to look for posterior weight
_CLOSER = 0.75  # of the spacing. An error of e becomes e^1.3 or less
_FAR_OFF = 300  # times its allowance: such an error calls for half the spacing
_RIPPLE = 3e-3  # the error in a level's curvature by z, of which the normal law alone gives 1
_MOST_NODES = 1500  # enough for levels of 10,000 moves
_DIVERGING_NODES = 100  # the same, for a fit whose rates run to infinity
_SLIGHT_SHARE = 1e-7  # of every level: the mesh's error at such a node does not count


class Posterior(NamedTuple):
    """Each level's distribution of z, given its subjects' histories."""

    levels: pd.Index
    nodes: Floats
    shares: Floats  # (levels, nodes)

    def frame(self) -> pd.DataFrame:
        """Return its mean and standard deviation, by level."""
        mean = self.shares @ self.nodes
        variance = np.sum(self.shares * (self.nodes - mean[:, None]) ** 2, axis=1)
        return pd.DataFrame({"mean": mean, "sd": np.sqrt(variance)}, self.levels.copy())


def posterior_of(parts: Parts[Any], levels: pd.Index, coefficients: Floats) -> Posterior:
    """Return that of the partitions' refined mixtures, on closer and further nodes in common."""
    spacings, reaches = zip(*parts.apply(getattr, "nodes"), strict=True)
    values = Nodes(min(spacings) / 2, max(reaches) + _FURTHER).values
    shares = parts.apply(lambda own: mixed(values, own.by_node(coefficients, values))[1].T)
    return Posterior(levels, values, np.vstack(shares))


def first_nodes(moves: int) -> Nodes:
    """Return the nodes to start from, given the most moves that a level has."""
    spacing = min(_FIRST.spacing, _FIRST_SPACING / np.sqrt(1 + moves / 2))
    return Nodes(max(spacing, 4 * _FIRST.reach / _MOST_NODES), _FIRST.reach)


@dataclass(frozen=True)
class NodeMesh(MeshedLikelihood):
    """The mesh of chains that are evaluated at every node. Its errors are posterior means."""

    factors: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (nodes, cells)
    shares: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (nodes, chains)

    @property
    def extrapolates(self) -> bool:
        """Never: a correction to a sum over chains is none to their mixture."""
        return False

    def _block_errors(
        self, coarse: Block, fine: Block, coefficients: Floats, weights: Floats
    ) -> StepErrors:
        total = np.zeros(1)
        for factors, shares in zip(self.factors, self.shares[:, coarse.chains], strict=True):
            change, weight = step_errors(coarse, fine, factors * coefficients, weights * shares)
            total = total + change * weight
        weight = weights[coarse.place] if isinstance(coarse, ChainBlock) else np.ones(len(total))
        return StepErrors(total / np.where(weight > 0, weight, 1), weight)


@dataclass(frozen=True)
class LevelMixture(FrailtyMixture):
    """A frailty's mixture that can choose other nodes, and cut its chains' mesh."""

    chains: BlockLikelihood  # whose blocks these are
    mean_weight: float  # the unit of its errors
    _passed: dict[tuple[bytes, float], float] = field(default_factory=dict, init=False)

    can_refine: ClassVar[bool] = True

    def refined(
        self, coefficients: Floats, target: float, diverging: bool = False, again: bool = False
    ) -> tuple["LevelMixture", float]:
        """Refine until closer and further nodes, and halved steps, change no more than `target`.

        Also return how much they do change, which is more if the limits on work are reached.
        """
        key = coefficients.tobytes(), target
        if key in self._passed:  # as when new nodes have not moved the estimates
            return self, self._passed[key]
        most = _DIVERGING_NODES if diverging else _MOST_NODES
        allowed = _FOR_NODES * target
        current = self
        while True:
            by_node = current.by_node(coefficients)
            of_spacing, ripple, of_reach = current._node_errors(coefficients, by_node)
            spacing, reach = current.nodes
            excess = max(of_spacing / allowed, ripple / _RIPPLE)
            if excess > 1:
                spacing *= 0.5 if excess > _FAR_OFF else _CLOSER
            if of_reach > allowed:
                reach = float(current.nodes.values[-1]) + _FURTHER / 2
            nodes = Nodes(spacing, reach)
            if nodes == current.nodes or len(nodes.values) > most:
                break
            current = replace(current, nodes=nodes)
            allowed = _AIM * _FOR_NODES * target
        current, of_mesh = current._meshed(coefficients, by_node, _FOR_MESH * target, diverging)
        error = (of_spacing + of_reach) * self.mean_weight + of_mesh
        current._passed.clear()
        if not diverging:
            current._passed[key] = error
        return current, error

    def _node_errors(self, coefficients: Floats, by_node: Floats) -> tuple[float, float, float]:
        """Return the changes from halving the spacing, in value and curvature; and from reach."""
        spacing, values = self.nodes.spacing, self.nodes.values
        wider = Nodes(spacing, values[-1] + _FURTHER).values
        beyond = wider[np.abs(wider) > values[-1] + spacing / 2]
        between = wider[:-1] + spacing / 2  # over the wider range, whose ends matter less
        loglikes = [mixed(values, by_node)[0]]
        for more in (beyond, between):
            values = np.append(values, more)
            by_node = np.vstack([by_node, self.by_node(coefficients, more)])
            loglikes.append(mixed(values, by_node)[0])
        weights = self.weights / self.mean_weight
        with np.errstate(invalid="ignore"):
            further, closer = np.nan_to_num(np.diff(loglikes, axis=0), posinf=1)
        # The second is a wave in the posterior's mean, as long as the spacing.
        ripple = np.sqrt(np.average(closer**2, weights=weights)) * (2 * np.pi / spacing) ** 2
        return StepErrors(closer, weights).total(), ripple, StepErrors(further, weights).total()

    def _meshed(
        self, coefficients: Floats, by_node: Floats, target: float, diverging: bool
    ) -> tuple["LevelMixture", float]:
        """Cut the chains' steps, each by how much it counts at each node. Return their error."""
        if not isinstance(self.chains, NodeMesh):
            return self, 0.0
        values = self.nodes.values
        shares = mixed(values, by_node)[1]
        used = shares.max(axis=1) >= min(_SLIGHT_SHARE, shares.max())
        factors = np.array([self.factors_at(z) for z in values[used]])
        by_chain = shares[used] * self.weights @ self.members / self.chains.weights
        counted = replace(self.chains, factors=factors, shares=by_chain)
        finer, error = counted.refined(coefficients, target, diverging)
        return self if finer is counted else replace(self, blocks=finer.blocks, chains=finer), error
