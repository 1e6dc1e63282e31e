"""Matrices with a block-diagonal tail, against the same matrices written out."""

import numpy as np
import pytest
from scipy import linalg

from statsmodels_msm.numerics import bordered


@pytest.fixture(params=[1, 3])
def pair(request):
    rng, (head, levels, block) = np.random.default_rng(0), (4, 5, request.param)
    tail = rng.normal(size=(levels, block, 2 * block))
    tail, border = (
        tail @ tail.swapaxes(1, 2) + np.eye(block),
        rng.normal(size=(levels, block, head)),
    )
    flat = border.reshape(-1, head)
    top = flat.T @ flat + np.eye(head)
    whole = np.block([[top, flat.T], [flat, linalg.block_diag(*tail)]])
    return bordered.Bordered(top, border, tail), whole


def test_algebra(pair):
    matrix, whole = pair
    right = np.random.default_rng(1).normal(size=(len(whole), 2))
    inverse, (head, diagonal) = np.linalg.inv(whole), bordered.inverse_parts(matrix)
    assert bordered.dense((matrix + matrix) / 2) == pytest.approx(whole)
    assert matrix @ right == pytest.approx(whole @ right)
    assert bordered.solve(matrix, right[:, 0]) == pytest.approx(inverse @ right[:, 0])
    assert bordered.log_determinant(matrix) == pytest.approx(np.linalg.slogdet(whole)[1])
    assert head == pytest.approx(inverse[:4, :4])
    assert diagonal == pytest.approx(inverse.diagonal())
    root = matrix.eliminated.root(np.linalg.cholesky(head))
    assert root @ root.T == pytest.approx(inverse)


def test_the_axes_make_it_diagonal(pair):
    matrix, whole = pair
    values, axes = bordered.diagonalise(matrix)
    columns = axes @ np.eye(len(whole))
    assert columns.T @ whole @ columns == pytest.approx(np.diag(values), abs=1e-9)
    assert whole[0] @ axes == pytest.approx(whole[0] @ columns)


def test_a_change_of_coordinates(pair):
    (matrix, whole), rng = pair, np.random.default_rng(2)
    head, each = rng.normal(size=(4, 3)), rng.normal(size=(matrix.tail.shape[1], 2))
    onto, written = bordered.Blockwise(head, each, 5), linalg.block_diag(head, *[each] * 5)
    assert bordered.dense(bordered.congruent(onto, matrix)) == pytest.approx(
        written.T @ whole @ written
    )
    assert whole @ onto == pytest.approx(whole @ written)
