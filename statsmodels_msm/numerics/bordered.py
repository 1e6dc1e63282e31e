"""Symmetric matrices in which most parameters meet only a few others.

The random effects of one level meet those of no other level. They are the *tail*, a small
block for each level, and all other parameters are the *head*. Eliminating the tail costs time
in proportion to the levels. The functions here take plain arrays too, as matrices with no tail.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.threads import eigh

_LEAST = 1e-9  # curvature, where negative curvature has been taken as positive


@dataclass(frozen=True)
class Bordered:
    """The matrix [[head, border'], [border, tail]], whose tail is block-diagonal."""

    head: Floats
    border: Floats  # (levels, block, head)
    tail: Floats  # (levels, block, block)

    __array_ufunc__ = None  # so that arrays defer to the operators here

    @property
    def _flat(self) -> Floats:
        return self.border.reshape(self.tail.shape[0] * self.tail.shape[1], len(self.head))

    def __len__(self) -> int:
        return len(self.head) + len(self._flat)

    def __add__(self, other: "Bordered") -> "Bordered":
        return Bordered(self.head + other.head, self.border + other.border, self.tail + other.tail)

    def __sub__(self, other: "Bordered") -> "Bordered":
        return self + other / -1

    def __truediv__(self, number: float) -> "Bordered":
        return Bordered(self.head / number, self.border / number, self.tail / number)

    def __matmul__(self, x: Floats) -> Floats:
        top, rest = x[: len(self.head)], x[len(self.head) :]
        below = self._flat @ top + _by_block(self.tail, rest)
        return np.concatenate([self.head @ top + self._flat.T @ rest, below])

    def diagonal(self) -> Floats:
        """Return the diagonal."""
        return np.append(self.head.diagonal(), self.tail.diagonal(axis1=1, axis2=2))

    def sum(self) -> float:
        """Return the sum of all entries."""
        return float(self.head.sum() + 2 * self.border.sum() + self.tail.sum())

    @cached_property
    def eliminated(self) -> "Eliminated":
        """The head's Schur complement, and the way back from it."""
        if self.tail.shape[1] == 1:
            values = self.tail[:, 0]
            axes = np.ones_like(self.tail)
        else:
            values, axes = np.linalg.eigh(self.tail)
        sizes = np.maximum(np.abs(values), _LEAST)
        inverse = (axes / sizes[:, None]) @ axes.swapaxes(1, 2)
        follow = -_by_block(inverse, self._flat)
        return Eliminated(self.head + self._flat.T @ follow, follow, sizes, axes, inverse)


Symmetric: TypeAlias = Any  # an array or a Bordered, and two that meet are of one kind


@dataclass(frozen=True)
class Eliminated:
    """A matrix's head once the tail follows it, and the tail's own blocks."""

    schur: Floats
    follow: Floats  # how the tail moves with each of the head
    sizes: Floats  # the blocks' eigenvalues
    axes: Floats
    inverse: Floats

    def lift(self, directions: Floats) -> Floats:
        """Extend directions of the head with how the tail follows them."""
        return np.concatenate([directions, self.follow @ directions])

    def root(self, head: Floats) -> Floats:
        """Extend a root of the head's covariance to one of the whole."""
        if not self.sizes.size:
            return head
        own = (self.axes / np.sqrt(self.sizes)[:, None]) @ self.axes.swapaxes(1, 2)
        return _with_blocks(self.lift(head), own)


@dataclass(frozen=True)
class _Axes:
    """Directions along which a bordered matrix is diagonal, used as a matrix of eigenvectors."""

    head: Floats
    parts: Eliminated

    __array_ufunc__ = None

    def __matmul__(self, along: Floats) -> Floats:
        step = self.parts.lift(self.head @ along[: len(self.head)])
        step[len(self.head) :] += _by_block(self.parts.axes, along[len(self.head) :])
        return step

    def __rmatmul__(self, gradient: Floats) -> Floats:
        top, rest = gradient[: len(self.head)], gradient[len(self.head) :]
        own = _by_block(self.parts.axes.swapaxes(1, 2), rest)
        return np.append((top + rest @ self.parts.follow) @ self.head, own)


@dataclass(frozen=True)
class Blockwise:
    """A linear map: one matrix for the head, and another for each level of the tail."""

    head: Floats
    each: Floats
    levels: int

    __array_ufunc__ = None

    def __matmul__(self, x: Floats) -> Floats:
        size = self.head.shape[1]
        blocks = np.broadcast_to(self.each, (self.levels, *self.each.shape))
        return np.concatenate([self.head @ x[:size], _by_block(blocks, x[size:])])

    def __rmatmul__(self, x: Floats) -> Floats:
        return (Blockwise(self.head.T, self.each.T, self.levels) @ x.T).T


def _by_block(blocks: Floats, x: Floats) -> Floats:
    """Multiply a vector, or a matrix, by a block-diagonal one."""
    levels, rows, columns = blocks.shape
    shaped = x.reshape(levels, columns, int(np.prod(x.shape[1:])))
    product = blocks * shaped if columns == 1 else blocks @ shaped
    return product.reshape(levels * rows, *x.shape[1:])


def _with_blocks(left: Floats, blocks: Floats) -> Floats:
    """Return the square matrix that has these first columns, and then blocks on its diagonal."""
    whole = np.zeros((len(left), len(left)))
    whole[:, : left.shape[1]] = left
    places = np.arange(left.shape[1], len(left)).reshape(blocks.shape[:2])
    whole[places[:, :, None], places[:, None]] = blocks
    return whole


def among(matrix: Bordered, kept: Bools) -> Bordered:
    """Return the matrix among some coordinates, with an identity for the others."""
    head = kept[: len(matrix.head)]
    tail = kept[len(matrix.head) :].reshape(matrix.tail.shape[:2])
    inner = Bordered(
        np.where(np.outer(head, head), matrix.head, 0),
        np.where(tail[:, :, None] & head, matrix.border, 0),
        np.where(tail[:, :, None] & tail[:, None], matrix.tail, 0),
    )
    return inner + diagonal_matrix(np.where(kept, 0.0, 1.0), *matrix.tail.shape[:2])


def diagonal_matrix(values: Floats, levels: int, block: int, plus: Floats | float = 0) -> Symmetric:
    """Return a diagonal matrix, `plus` another in its head. With no levels it is a plain array."""
    size = len(values) - levels * block
    head = np.diag(values[:size]) + plus
    if not levels:
        return head
    tail = values[size:].reshape(levels, block, 1) * np.eye(block)
    return Bordered(head, np.zeros((levels, block, size)), tail)


def dense(matrix: Symmetric) -> Floats:
    """Return a plain array."""
    if not isinstance(matrix, Bordered):
        return matrix
    size = len(matrix.head)
    whole = _with_blocks(np.vstack([matrix.head, matrix._flat]), matrix.tail)
    whole[:size, size:] = matrix._flat.T
    return whole


def eliminate(matrix: Symmetric) -> Eliminated:
    """Eliminate the tail, if there is one."""
    if isinstance(matrix, Bordered):
        return matrix.eliminated
    none = np.empty((0, 0, 0))
    return Eliminated(matrix, np.empty((0, len(matrix))), np.empty((0, 0)), none, none)


def congruent(onto: Any, matrix: Symmetric) -> Symmetric:
    """Return onto' matrix onto."""
    if not isinstance(matrix, Bordered):
        return onto.T @ matrix @ onto
    border = (matrix._flat @ onto.head).reshape(*matrix.tail.shape[:2], onto.head.shape[1])
    return Bordered(
        onto.head.T @ matrix.head @ onto.head,
        onto.each.T @ border,
        onto.each.T @ matrix.tail @ onto.each,
    )


def diagonalise(matrix: Symmetric) -> tuple[Floats, Any]:
    """Return eigenvalues and eigenvectors; with a tail, those of its blocks and of the rest."""
    if not isinstance(matrix, Bordered):
        return eigh(matrix)
    values, vectors = eigh(matrix.eliminated.schur)
    return np.append(values, matrix.eliminated.sizes), _Axes(vectors, matrix.eliminated)


def solve(matrix: Symmetric, right: Floats) -> Floats:
    """Return matrix^-1 right."""
    if not isinstance(matrix, Bordered):
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    parts = matrix.eliminated
    size = len(matrix.head)
    reduced = right[:size] + parts.follow.T @ right[size:]
    found = parts.lift(solve(parts.schur + _LEAST * np.eye(size), reduced))
    found[size:] += _by_block(parts.inverse, right[size:])
    return found


def log_determinant(matrix: Symmetric) -> float:
    """Return the log of the determinant's size."""
    if not isinstance(matrix, Bordered):
        return float(np.linalg.slogdet(matrix)[1])
    values = np.linalg.eigvalsh(matrix.eliminated.schur)
    # As for a plain information matrix, a flat direction must not rule the sum by its noise.
    return float(np.log(np.maximum(values, 1e-7)).sum() + np.log(matrix.eliminated.sizes).sum())


def inverse_parts(matrix: Symmetric) -> tuple[Floats, Floats]:
    """Return the head of the inverse, and its whole diagonal."""
    parts = eliminate(matrix)
    head = np.asarray(np.linalg.inv(parts.schur), dtype=float)
    tail = np.sum((parts.follow @ head) * parts.follow, axis=1)
    return head, np.append(head.diagonal(), tail + parts.inverse.diagonal(axis1=1, axis2=2).ravel())
