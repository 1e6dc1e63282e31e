"""The log-likelihood and its exact derivatives, summed block by block.

No array here is as large as all chains by all cells.
"""

import operator
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from statsmodels_msm.numerics import compiled, poisson
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.blocks import ChainBlock, Outputs
from statsmodels_msm.numerics.bordered import Symmetric
from statsmodels_msm.numerics.decoding import Trellis, build_trellis, decode
from statsmodels_msm.numerics.effects import EffectLayout
from statsmodels_msm.numerics.emissions import BlockEmissions
from statsmodels_msm.numerics.forward import backward_pass, forward_pass
from statsmodels_msm.numerics.information import fill_information
from statsmodels_msm.numerics.poisson import StretchBlock
from statsmodels_msm.numerics.threads import Pace, check_stop
from statsmodels_msm.numerics.uniformisation import REACH

Block: TypeAlias = ChainBlock | StretchBlock

_MANY_NODES = 30_000  # a pass over so many repays threads
_LOG_INSTANT = 6.0  # 400 moves in one piece
_SAFE = 250.0  # the log of a ratio of weights, whose square is still far from overflow
_NEGLIGIBLE = -40.0  # the log of a path's probability, which is lost in rounding


def sweep(block: Block, coefficients: Floats, weights: Floats, out: Outputs) -> Outputs:
    """Fill in `out` for one block. `coefficients` are all of them; `weights` its chains'."""
    _add_effects(block, coefficients, out)
    # An impossible chain gives -inf, and callers test the totals.
    with np.errstate(all="ignore"):
        if isinstance(block, StretchBlock):
            poisson.sweep(block, coefficients, weights, out)
        elif block.emissions:
            _hidden_passes(block, block.emissions, coefficients[block.cells], weights, out)
        else:
            _passes(block, coefficients[block.cells], weights, out)
    return out


def _add_effects(block: Block, coefficients: Floats, out: Outputs) -> None:
    if block.varying:
        out.varying = block.varying.cells
        out.own = np.ascontiguousarray(coefficients[block.varying.effect])


def _passes(block: ChainBlock, coefficients: Floats, weights: Floats, out: Outputs) -> None:
    if (kernel := compiled.kernel()) != "numpy":
        compiled.extension().chains(kernel, block, coefficients, weights, REACH, out, check_stop)
    elif out.scores is None and out.score is None and out.future is None:
        for _ in forward_pass(block, coefficients, out):
            pass
    else:
        steps = list(forward_pass(block, coefficients, out))
        scores = backward_pass(block, steps, out)
        out.take_scores(scores, weights)
        if out.information is not None:
            fill_information(block, steps, scores, weights, out)


def _hidden_passes(
    block: ChainBlock, emissions: BlockEmissions, own: Floats, weights: Floats, out: Outputs
) -> None:
    """Run the passes under the records' weights, at the block's `own` coefficients.

    Rescaling loses a state once it is e^700 times less likely than another, and later records may
    yet favour it by more. The backward pass shows when that has happened. Paths that do not
    matter are then found in logs and ruled out, which leaves the others within range.
    """
    logs, derivatives = emissions.evaluate(own, 1 + (out.information is not None))
    out.emission, shift, spread = emissions.emission(logs, derivatives)
    if spread > _SAFE and out.future is None:
        out.future = np.empty((len(logs), len(block.kind)))
    if spread > _SAFE and out.log_scale is None:
        out.log_scale = np.empty(len(block.kind))
    _passes(block, own, weights, out)
    out.loglike += shift
    if out.future is None or out.log_scale is None or not _SAFE < spread < np.inf:
        return
    if not (out.future.max() < np.exp(_SAFE) and out.log_scale.min() > -_SAFE):
        found = decode(build_trellis(block, emissions, own, out, logs))
        logs[found.smoothed < _NEGLIGIBLE] = -np.inf
        out.emission = emissions.emission(logs, derivatives)[0]
        if out.own_rows is not None:
            out.own_rows[:] = 0
        _passes(block, own, weights, out)
        out.loglike[:] = np.nan_to_num(found.loglike, nan=-np.inf, neginf=-np.inf)


def trellis_at(block: ChainBlock, emissions: BlockEmissions, coefficients: Floats) -> Trellis:
    """Return what decoding a block's records needs. `coefficients` are all of them."""
    out = Outputs(np.empty(0))
    own = coefficients[block.cells]
    _add_effects(block, coefficients, out)
    with np.errstate(all="ignore"):
        return build_trellis(block, emissions, own, out, emissions.evaluate(own, 0)[0])


class Evaluation(NamedTuple):
    """The log-likelihood, the sum of scores S, and of their outer products M."""

    loglike: float
    score: Floats
    outer: Symmetric

    def minus(self, other: "Evaluation") -> "Evaluation":
        """Return what another lacks of this."""
        return Evaluation._make(map(operator.sub, self, other))


class SecondOrder(NamedTuple):
    """The observed information, and the gradient of trace(M @ metric) if a metric was given."""

    information: Symmetric
    outer_slope: Floats


class Correction(NamedTuple):
    """A quadratic that makes up for what a likelihood lacks, near where that was measured."""

    anchor: Floats
    lack: Evaluation  # there
    curvature: Symmetric

    def added_to(self, found: Evaluation, at: Floats, with_outer: bool) -> Evaluation:
        """Correct what was found at some point."""
        step = at - self.anchor
        pull = self.curvature @ step
        loglike = found.loglike + self.lack.loglike + float(step @ (self.lack.score - pull / 2))
        outer = found.outer + self.lack.outer if with_outer else found.outer
        return Evaluation(loglike, found.score + self.lack.score - pull, outer)


class Likelihood(Protocol):
    """A weighted sum of independent terms, as a function of coefficients: all that a fit sees."""

    @property
    def can_refine(self) -> bool:
        """Whether it has a mesh."""

    @property
    def weights(self) -> Floats:
        """The weight of each term."""

    @property
    def k_nodes(self) -> int:
        """The number of places at which hazards are evaluated."""

    @property
    def stiff_cost(self) -> float:
        """About how many operations a pass takes, if every piece is stiff."""

    def evaluate(self, coefficients: Floats, with_outer: bool = True) -> Evaluation:
        """Return all that one iteration of scoring needs, in one pass. M may be left empty."""

    def second_order(self, coefficients: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and how M moves as seen through a symmetric metric."""

    def scores(self, coefficients: Floats, membership: sparse.csr_array) -> Any:
        """Return the unweighted scores of sums of terms, given as (terms, sums). May be sparse."""

    def reweighted(self, weights: Floats) -> "Likelihood":
        """Return the same terms under other weights, as plain arrays on a mesh that stays."""

    def refined(
        self, coefficients: Floats, target: float, diverging: bool = False, again: bool = False
    ) -> tuple["Likelihood", float]:
        """Return a likelihood whose error here is within the target, and that error."""

    def is_stiff(self, coefficients: Floats) -> bool:
        """Say whether many pieces expect as good as infinitely many moves."""


@dataclass(frozen=True)
class BlockLikelihood:
    """The `Likelihood` whose terms are chains."""

    blocks: list[Block]
    weights: Floats  # one for each chain
    layout: EffectLayout | None = field(default=None, kw_only=True)  # of any random effects
    paces: dict[str, Pace] = field(default_factory=lambda: defaultdict(Pace), kw_only=True)

    can_refine: ClassVar[bool] = False

    @property
    def extrapolates(self) -> bool:
        """Whether `refined` returns a likelihood that is exact only near its coefficients."""
        return False

    def block(self, at: int) -> Block:
        """Return one block."""
        return self.blocks[at]

    def reweighted(self, weights: Floats) -> "BlockLikelihood":
        """Return the same blocks under other weights, as plain arrays on a mesh that stays."""
        return BlockLikelihood(self.blocks, weights, layout=self.layout)

    def refined(
        self, coefficients: Floats, target: float, diverging: bool = False, again: bool = False
    ) -> tuple["BlockLikelihood", float]:
        """Return a likelihood whose error here is within the target, and that error."""
        return self, 0.0

    def by_chain(self, coefficients: Floats) -> Floats:
        """Return each chain's unweighted log-likelihood."""
        loglike = np.zeros(len(self.weights))
        for block, out in self._sweeps(coefficients, []):
            loglike[block.chains] = out.loglike
        return loglike

    def scores(self, coefficients: Floats, membership: sparse.csr_array) -> Any:
        """Return the unweighted scores of sums of chains. Varying cells make them sparse."""
        k_cells = self.layout.k_cells if self.layout else len(coefficients)
        by_cell = np.zeros((membership.shape[1], k_cells))
        by_level = sparse.csr_array((len(by_cell), len(coefficients) - k_cells))
        for block, out in self._sweeps(coefficients, ["scores"]):
            members = membership[block.chains].tocoo()
            own = np.asarray(out.scores).T[members.row] * members.data[:, None]
            np.add.at(by_cell, (members.col[:, None], block.cells), own)
            for cell, effect in zip(*block.varying or ((), ()), strict=True):
                places = members.col, effect[members.row] - k_cells
                by_level += sparse.csr_array((own[:, cell], places), by_level.shape)
        if not self.layout:
            return by_cell
        return sparse.csr_array(sparse.hstack([sparse.csr_array(by_cell), by_level]))

    def evaluate(self, coefficients: Floats, with_outer: bool = True) -> Evaluation:
        """Return all that one iteration of scoring needs, in one pass. M may be left empty."""
        return self._summed(coefficients, with_outer)

    def evaluate_by_chain(self, coefficients: Floats) -> tuple[Evaluation, Floats]:
        """Return that, and from the same pass each chain's unweighted log-likelihood."""
        loglike = np.zeros(len(self.weights))
        return self._summed(coefficients, True, loglike), loglike

    def _summed(
        self, coefficients: Floats, with_outer: bool, by_chain: Floats | None = None
    ) -> Evaluation:
        wanted = ["score", "outer"] if with_outer else ["score"]
        total = 0.0
        score = np.zeros(len(coefficients))
        outer = _Sum(self.layout, len(coefficients))
        with np.errstate(all="ignore"):
            for block, out in self._sweeps(coefficients, wanted):
                weights = self.weights[block.chains]
                total += np.sum(weights * out.loglike, where=weights > 0)
                score[block.cells] += np.asarray(out.score)
                if by_chain is not None:
                    by_chain[block.chains] = out.loglike
                if block.varying and out.scores is not None:
                    own = out.scores[block.varying.cells] * weights
                    score += np.bincount(block.varying.effect.ravel(), own.ravel(), len(score))
                if out.outer is not None:
                    outer.add(block, out.outer, out)
        return Evaluation(float(total), score, outer.total() if with_outer else np.empty((0, 0)))

    def second_order(self, coefficients: Floats, metric: Floats | None = None) -> SecondOrder:
        """Return the observed information, and how M moves as seen through a symmetric metric.

        The latter is twice the sum over chains of H (metric @ u), which the same sweep gives.
        """
        slope = np.zeros(len(coefficients))
        information = _Sum(self.layout, len(coefficients))
        with np.errstate(all="ignore"):
            for block, out in self._sweeps(coefficients, ["score", "outer", "information"], metric):
                own = np.asarray(out.information)
                information.add(block, (own + own.T) / 2, out)
                if out.slope is not None:
                    slope[block.cells] += 2 * out.slope
            return SecondOrder(information.total(), slope)

    @cached_property
    def k_nodes(self) -> int:
        """The number of places at which hazards are evaluated."""
        return sum(block.log_width.size for block in self.blocks)

    @cached_property
    def stiff_cost(self) -> float:
        """About how many operations an iteration takes, if every piece is stiff."""
        chains = [block for block in self.blocks if isinstance(block, ChainBlock)]
        return float(sum(len(b.log_width) * len(b.source) * len(b.masks.kept) ** 3 for b in chains))

    def is_stiff(self, coefficients: Floats, log_moves: float = _LOG_INSTANT) -> bool:
        """Say whether many pieces expect so many moves: by default, as good as infinitely many."""
        return self.stiff_excess(coefficients, log_moves) > 0

    def stiff_excess(self, coefficients: Floats, log_moves: float = _LOG_INSTANT) -> float:
        """Count such pieces, less as many as are few."""
        stiff = 0
        for block in self.blocks:
            if isinstance(block, ChainBlock):
                log_rates = block.log_hazards(coefficients[block.cells]).max(axis=0)
                stiff += int(np.count_nonzero(log_rates > log_moves))
        return stiff - self.k_nodes / 10

    def _sweeps(
        self, coefficients: Floats, wanted: list[str], metric: Floats | None = None
    ) -> Iterator[tuple[Block, Outputs]]:
        def work(at: int) -> tuple[Block, Outputs]:
            block = self.block(at)
            out = _outputs(block, wanted, metric)
            weights = self.weights[block.chains]
            sweep(block, coefficients, weights, out)
            if self.layout and block.varying and out.outer is not None and out.scores is not None:
                with np.errstate(all="ignore"):
                    out.by_level = self.layout.by_level(
                        block.cells, block.varying, out.scores, out.own_rows, weights
                    )
            return block, out

        pace = self.paces["information" if "information" in wanted else "scores"]
        return pace.map(work, range(len(self.blocks)), self.k_nodes > _MANY_NODES)


class _Sum:
    """M or the information, as it is added up block by block."""

    def __init__(self, layout: EffectLayout | None, size: int) -> None:
        self.layout = layout
        k_cells = layout.k_cells if layout else size
        self.by_cell = np.zeros((k_cells, k_cells))
        self.by_level = np.zeros((size - k_cells, k_cells + layout.k_head if layout else 0))

    def add(self, block: Block, by_cell: Floats, out: Outputs) -> None:
        whole = len(block.cells) == len(self.by_cell)
        self.by_cell[... if whole else (block.cells[:, None], block.cells)] += by_cell
        if out.by_level is not None:
            self.by_level += out.by_level

    def total(self) -> Symmetric:
        return self.layout.matrix(self.by_cell, self.by_level) if self.layout else self.by_cell


def _outputs(block: Block, wanted: list[str], metric: Floats | None) -> Outputs:
    """Make the arrays of these names, and those that a metric or varying cells need as well."""
    size, count = len(block.cells), len(block.chains)
    shapes = {"score": (size,), "outer": (size, size), "information": (size, size)}
    sums: dict[str, Any] = {name: np.zeros(shapes[name]) for name in wanted if name in shapes}
    out = Outputs(np.empty(count), **sums)
    if "scores" in wanted or (sums and block.varying):
        out.scores = np.empty((size, count))
    if "information" in wanted and block.varying:
        out.own_rows = np.zeros((len(block.varying.cells), size, count))
    if metric is not None:
        out.metric = metric[block.cells[:, None], block.cells]
        out.slope = np.zeros(size)
    return out
