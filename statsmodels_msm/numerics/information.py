"""The exact Hessian of a block of chains, in one sweep forward through their factors.

The sweep carries A, the derivative of the forward vector by every coefficient. A factor
P whose log rates are X @ coefficients adds X' (V A' + W X) to one half of the Hessian,
and then A becomes A P + X' U; U, V and W are its `Curvature`. kernel/information.h is
this module in C.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.blocks import ChainBlock, Outputs
from statsmodels_msm.numerics.forward import Factor
from statsmodels_msm.numerics.pieces import Curvature
from statsmodels_msm.numerics.quadrature import SPLIT
from statsmodels_msm.numerics.threads import check_stop, inner_products, wide_product
from statsmodels_msm.numerics.weighing import EmissionFactor


def fill_information(
    block: ChainBlock, steps: list[list[Factor]], scores: Floats, weights: Floats, out: Outputs
) -> None:
    """Fill in the information and, if it is asked for, the slope.

    They follow from a weighted `half` of L''/L, and from L''/L `applied` to each chain's direction.
    """
    directions = None if out.metric is None else wide_product(out.metric, scores)
    size = len(block.cells)
    half, applied = np.zeros((size, size)), np.zeros(size)
    carried = np.empty((0, size, 0))
    for (matrix, forward, backward, second), predictor, edges, rows, bent in _links(block, steps):
        check_stop()
        count = matrix.shape[-1]
        weight, carried = weights[:count], carried[:, :, :count]
        if not weight.all():  # such a chain may be impossible, and would spread its NaN
            for part in (matrix, forward, backward, second):
                part[..., weight == 0] = 0
        for at in range(len(forward)):
            own = slice(edges[at], edges[at + 1])
            partner = second[at][predictor] * rows
            if carried.size:
                partner += np.einsum("sn,scn->cn", backward[at], carried)
            if bent.size:
                partner[own] += bent[own]
            weighted = rows[own] * weight
            half[own] += inner_products(weighted, partner)
            if out.own_rows is not None and out.varying is not None:
                for cell, found in zip(out.varying, out.own_rows[:, :, :count], strict=True):
                    found[own] += rows[own] * partner[cell]
                    if predictor[cell] == at:
                        found += rows[cell] * partner
            if directions is not None:
                along = directions[:, :count]
                applied[own] += weighted @ np.einsum("cn,cn->n", partner, along)
                applied += partner @ np.einsum("cn,cn->n", weighted, along[own])
        carried = np.einsum("rcn,rsn->scn", carried, matrix) if carried.size else carried
        if len(forward):
            added = forward[predictor].swapaxes(0, 1) * rows
            carried = carried + added if carried.size else added
    if out.information is not None and out.outer is not None:
        out.information[:] = out.outer - half - half.T
    if directions is not None and out.slope is not None:
        out.slope[:] = applied - scores @ (weights * np.einsum("cn,cn->n", scores, directions))


class _Link(NamedTuple):
    """A factor, as the sweep takes it. A cell that is not the factor's has a row of zeros."""

    curvature: Curvature
    predictor: Ints  # of each cell
    edges: Ints  # where each predictor's cells begin
    rows: Floats
    bent: Floats


def _links(block: ChainBlock, steps: list[list[Factor]]) -> Iterator[_Link]:
    hazards, others = len(block.column), len(block.cells) - len(block.column)
    edges = np.searchsorted(block.transition, range(len(block.source) + 1))
    transition = np.pad(block.transition, (0, others))

    def weighing(one: EmissionFactor) -> _Link:
        own = one.emission.predictor
        bounds = hazards + np.searchsorted(own, range(own.max(initial=-1) + 2))
        rows = np.pad(one.rows, ((hazards, 0), (0, 0)))
        return _Link(one.curvature(), np.pad(own, (hazards, 0)), bounds, rows, np.empty(0))

    for factors in steps:
        for factor, rows, bent in _with_rows(block, factors):
            if factor.before:
                yield weighing(factor.before)
            if factor.nodes and others:
                rows = np.pad(rows, ((0, others), (0, 0)))
            if factor.nodes or factor.after or factors is not steps[-1]:
                yield _Link(_curvature(factor), transition, edges, rows, bent)
            if factor.after:
                yield weighing(factor.after)


def _with_rows(block: ChainBlock, factors: list[Factor]) -> Iterator[tuple[Factor, Floats, Floats]]:
    """Yield each factor with its X by cell, and what the bend of its log rates adds to W X."""
    none = np.empty(0)
    if len(factors) == 3:
        early, late = (block.design[:, nodes][block.column] for nodes in factors[0].nodes)
        mean, rise = (early + late) / 2, late - early
        total = sum(factor.capped.restore(factor.gradient) for factor in factors[:2])
        # The pieces' rows differ by SPLIT * rise, so between them they make rise rise'.
        bent = np.nan_to_num(total * factors[0].rates.bend)[block.transition] * rise / (2 * SPLIT)
        for factor, sign in zip(factors, (-1, 1), strict=False):
            yield factor, mean + factor.rates.lean[block.transition] * rise, sign * bent
    for factor in factors[2 if len(factors) == 3 else 0 :]:
        yield factor, block.design[:, factor.nodes[0]][block.column] if factor.nodes else none, none


def _curvature(factor: Factor) -> Curvature:
    """Return the derivatives by the true log rates, the gradient's part in W included."""
    matrix, forward, backward, half = factor.crossing.curvature(factor.cotangent)
    each, capped = np.arange(len(half)), factor.capped
    half[each, each] += factor.gradient / 2
    half = capped.restore_half(half, factor.gradient)
    return Curvature(matrix, capped.restore(forward), capped.restore(backward), half)
