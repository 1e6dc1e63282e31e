"""A transition's observed moves, counted in each level and stretch of time of one term."""

import ast
from itertools import pairwise
from operator import getitem
from typing import NamedTuple

import numpy as np

from statsmodels_msm._messages import amount, listing, short
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.grouping import spans_of
from statsmodels_msm.discretisation.mesh import left_steps
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, distinct_rows, last_of_run
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.column_types import ColumnType, take
from statsmodels_msm.specification.expressions import argument, called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED, on_stay_clock

_MOST_SHOWN = 8  # cells, in a sentence that can still be read


class Tally(NamedTuple):
    """The moves and the intervals at risk in each of a term's cells."""

    term: Term
    names: list[str]
    moves: Floats
    intervals: Floats
    levels: bool  # whether the cells are the term's own, and not ranges made up for it

    @property
    def empty(self) -> list[str]:
        """The cells with no move."""
        return [name for name, moves in zip(self.names, self.moves, strict=True) if not moves]

    @property
    def suspicion(self) -> int:
        """How likely these cells are to be the cause of an infinite effect."""
        return bool(self.empty) * (1 + self.levels)

    def __str__(self) -> str:
        many = len(self.names) > _MOST_SHOWN
        order = np.argsort((self.moves > 0) * many, kind="stable")
        counts = [
            f"{amount(self.moves[at])} of {amount(self.intervals[at])} with {self.names[at]}"
            for at in order
        ]
        return listing(counts, _MOST_SHOWN, quote=False)


class AtRisk(NamedTuple):
    """One partition's intervals from a transition's source."""

    panel: Panel
    rows: Ints  # at which they start
    moved: Bools  # whether each ends in its target
    timed: Bools  # whether that happened at its very end


class _Split(NamedTuple):
    """Groups of one column's values: each up to an edge, and lastly the rest."""

    edges: Floats
    names: list[str]


def tally(
    spec: Specification, at_risk: Parts[AtRisk], term: Term, span: Floats, thinning: int
) -> Tally:
    """Count the intervals, which cover a `span` of time, in every cell that they pass through.

    An exactly timed move counts where it happened, and any other wherever it may have. Ranges are
    chosen from one value in `thinning`.
    """
    design = spec.design
    factors = [design.factors[at] for at in term.factors]
    smooth = any(design.time in f.expression.columns and not f.categorical for f in factors)
    quarters = np.linspace(span[0], span[1], 5)[:-1] if smooth else None
    pieces = at_risk.derive(_Pieces, spec, quarters)
    splits: dict[str, Factor | _Split] = {}
    for factor in factors:
        if factor.categorical:
            splits[factor.expression.name] = factor
            continue
        expression = factor.expression
        if ENTERED in expression.columns:  # a term in the stay clock is tallied by that
            expression = on_stay_clock(expression, design.time, str(design.stay))
        for name in expression.columns:
            if name == design.time and quarters is not None:
                splits[name] = _ranges(name, quarters[1:])
            else:
                values = pieces.derive(_Pieces.values, name, thinning)
                splits[name] = values.joined(_by_column, spec, name).ask(lambda split: split)
    counts: dict[tuple[int, ...], Floats] = {}
    for found in pieces.apply(_Pieces.counts, splits):
        for cell, own in found.items():
            counts[cell] = counts.get(cell, 0) + own
    cells = sorted(counts)
    labels = [
        one.names if isinstance(one, _Split) else _level_names(one) for one in splits.values()
    ]
    names = [" and ".join(map(getitem, labels, cell)) for cell in cells]
    moves, intervals = np.transpose([counts[cell] for cell in cells])
    levels = " = " in names[0] or any(factor.categorical for factor in factors)
    return Tally(term, names, moves, intervals, levels)


class _Pieces:
    """Intervals, cut wherever a term may change."""

    def __init__(self, at_risk: AtRisk, spec: Specification, quarters: Floats | None) -> None:
        panel, rows, moved, timed = at_risk
        spans = spans_of(panel, rows)
        steps = left_steps(spec.timeline, spans, quarters)
        last = last_of_run(steps.owner)
        self.design = spec.design
        self.owner = owner = steps.owner
        self.time = np.where(last, spans.end[owner], np.roll(steps.time[0], -1))
        self.time -= np.exp(steps.log_width[0]) / 2
        self.columns = take(spans.columns, owner)
        if spec.design.stay:
            self.columns[spec.design.stay] = self.time - self.columns[ENTERED]
        self.may_hold = moved[owner] & (last | ~timed[owner])
        self.weights = panel.weights[panel.subject[rows]]

    def values(self, name: str, thinning: int) -> tuple[Floats, Floats]:
        """Return a column's distinct values, or enough to show that they are many; and a sample."""
        many = self.design.types.get(name, ColumnType()).levels or range(_MOST_SHOWN)
        return np.unique(self.columns[name])[: len(many) + 1], self.columns[name][::thinning]

    def counts(self, splits: dict[str, Factor | _Split]) -> dict[tuple[int, ...], Floats]:
        """Return the moves and the intervals in each cell."""
        groups = [self._groups(name, split) for name, split in splits.items()]
        chosen, cell = distinct_rows(groups)

        def count(pieces: Bools) -> Floats:
            pairs = np.unique((self.owner * len(chosen) + cell)[pieces])
            interval, own = np.divmod(pairs, len(chosen))
            return np.bincount(own, self.weights[interval], len(chosen)).astype(float)

        cells = map(tuple, np.transpose([codes[chosen] for codes in groups]).tolist())
        totals = np.column_stack([count(self.may_hold), count(self.owner >= 0)])
        return dict(zip(cells, totals, strict=True))

    def _groups(self, name: str, split: Factor | _Split) -> Ints:
        if isinstance(split, Factor):
            return split.values(self.design.variables(self.columns, self.time))
        values = self.time if name == self.design.time else self.columns[name]
        return np.searchsorted(split.edges, values)


def _level_names(factor: Factor) -> list[str]:
    expression = factor.expression
    levels = factor.levels or ()
    tree = ast.parse(expression.name, mode="eval").body
    if isinstance(tree, ast.Call) and called(tree) == "piecewise":
        return [f"{ast.unparse(argument(tree, 0, 't'))} {level}" for level in levels]
    name = expression.columns[0] if isinstance(expression.tree, ast.Name) else expression.name
    return [f"{name} = {short(level)}" for level in levels]


def _by_column(parts: list[tuple[Floats, Floats]], spec: Specification, name: str) -> _Split:
    distinct, values = map(np.concatenate, zip(*parts, strict=True))
    distinct = np.unique(distinct)
    kind = spec.design.types.get(name, ColumnType())
    if kind.levels or len(distinct) <= _MOST_SHOWN:
        return _Split(distinct, [f"{name} = {short(level)}" for level in kind.restore(distinct)])
    return _ranges(name, np.unique(np.quantile(values, [0.25, 0.5, 0.75])))


def _ranges(name: str, edges: Floats) -> _Split:
    names = [f"{name} {low:.3g} to {high:.3g}" for low, high in pairwise(edges)]
    return _Split(edges, [f"{name} up to {edges[0]:.3g}", *names, f"{name} above {edges[-1]:.3g}"])
