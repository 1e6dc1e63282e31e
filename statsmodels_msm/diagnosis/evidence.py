"""A transition's observed moves, counted in each level and stretch of time of one term."""

import ast
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from statsmodels_msm._messages import amount, listing, short
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.discretisation.grouping import spans_of
from statsmodels_msm.discretisation.mesh import left_steps
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, distinct_rows, last_of_run
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.expressions import argument, called
from statsmodels_msm.specification.factors import Factor
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.schemes import is_visit
from statsmodels_msm.specification.specification import Specification

_MOST_SHOWN = 8  # cells, in a sentence that can still be read

Split = tuple[Ints, list[str]]  # each piece's group, and the groups' names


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


def tally(spec: Specification, panel: Panel, term: Term, rows: Ints, moved: Bools) -> Tally:
    """Count the intervals that start at these rows in every cell that they pass through.

    An exactly timed move counts where it happened, and any other wherever it may have.
    """
    design = spec.design
    spans = spans_of(panel, rows)
    factors = [design.factors[at] for at in term.factors]
    smooth = any(design.time in f.expression.columns and not f.categorical for f in factors)
    quarters = np.linspace(spans.start.min(), spans.end.max(), 5)[:-1] if smooth else None
    steps = left_steps(spec.timeline, spans, quarters)
    owner = steps.owner
    last = last_of_run(steps.owner)
    time = np.where(last, spans.end[owner], np.roll(steps.time[0], -1))
    time -= np.exp(steps.log_width[0]) / 2
    columns = take(spans.columns, owner)

    splits: dict[str, Split] = {}
    for factor in factors:
        if factor.categorical:
            codes = factor.values(design.variables(columns, time))
            splits[factor.expression.name] = codes, _level_names(factor)
            continue
        for name in factor.expression.columns:
            if name == design.time and quarters is not None:
                splits[name] = _ranges(name, time, quarters[1:])
            else:
                splits[name] = _by_column(spec, name, columns[name])
    chosen, cell = distinct_rows([codes for codes, _ in splits.values()])
    order = np.lexsort([codes[chosen] for codes, _ in reversed(splits.values())])
    names = [" and ".join(own[codes[at]] for codes, own in splits.values()) for at in chosen[order]]
    may_hold = moved[owner] & (last | is_visit(panel.scheme[rows + 1])[owner])

    def count(pieces: Bools) -> Floats:
        interval, own = np.divmod(np.unique((owner * len(chosen) + cell)[pieces]), len(chosen))
        weights = panel.weights[panel.subject[rows[interval]]]
        return np.bincount(own, weights, len(chosen))[order].astype(float)

    levels = " = " in names[0] or any(factor.categorical for factor in factors)
    return Tally(term, names, count(may_hold), count(owner >= 0), levels)


def _level_names(factor: Factor) -> list[str]:
    expression = factor.expression
    levels = factor.levels or ()
    tree = ast.parse(expression.name, mode="eval").body
    if isinstance(tree, ast.Call) and called(tree) == "piecewise":
        return [f"{ast.unparse(argument(tree, 0, 't'))} {level}" for level in levels]
    name = expression.columns[0] if isinstance(expression.tree, ast.Name) else expression.name
    return [f"{name} = {short(level)}" for level in levels]


def _by_column(spec: Specification, name: str, values: Floats) -> Split:
    distinct = np.unique(values)
    kind = spec.design.types[name]
    if kind.levels or len(distinct) <= _MOST_SHOWN:
        names = [f"{name} = {short(level)}" for level in kind.restore(distinct)]
        return np.searchsorted(distinct, values), names
    return _ranges(name, values, np.unique(np.quantile(values, [0.25, 0.5, 0.75])))


def _ranges(name: str, values: Floats, edges: Floats) -> Split:
    names = [f"{name} {low:.3g} to {high:.3g}" for low, high in pairwise(edges)]
    names = [f"{name} up to {edges[0]:.3g}", *names, f"{name} above {edges[-1]:.3g}"]
    return np.searchsorted(edges, values), names
