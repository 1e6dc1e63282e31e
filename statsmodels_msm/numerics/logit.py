"""A weighted multinomial logit, which statsmodels' own cannot fit."""

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.parts import Parts, added

_MOST_ITERATIONS = 100  # only an empty cell needs so many
_LONGEST_STEP = 2.0  # in log odds, where the likelihood need not be concave
_SETTLED = 1e-10  # the gain that a step promises, in a row's mean weight


class Rows(NamedTuple):
    """Some of the data."""

    matrix: Floats  # (rows, columns)
    allowed: Bools  # (rows, categories): those that each row may be in
    weights: Floats


class Logit(NamedTuple):
    """Coefficients of the log odds against the first category, flattened from (odds, columns)."""

    params: Floats
    bread: Floats  # the inverse of the information


def shares(params: Floats, matrix: Floats) -> Floats:
    """Return (..., rows, categories), for (..., parameters) and (rows, columns)."""
    odds = matrix @ params.reshape(*params.shape[:-1], -1, matrix.shape[1]).swapaxes(-1, -2)
    return special.softmax(np.concatenate([0 * odds[..., :1], odds], axis=-1), axis=-1)


def _information(matrix: Floats, chances: Floats, weights: Floats) -> Floats:
    """Return the variance of the score, if each row's category had these chances."""
    chances = chances[:, 1:]
    others = range(chances.shape[1])
    spread = weights[:, None, None] * chances[:, :, None] * (np.eye(len(others)) - chances[:, None])
    return np.block([[matrix.T * spread[:, r, s] @ matrix for s in others] for r in others])


def scores(rows: Rows, params: Floats) -> Floats:
    """Return each row's unweighted score, as (rows, parameters)."""
    return _scores(rows, *_chances(rows, params))


def _chances(rows: Rows, params: Floats) -> tuple[Floats, Floats]:
    """Return each category's chance, and the same given what was seen."""
    fitted = shares(params, rows.matrix)
    seen = fitted.clip(1e-300) * rows.allowed
    return fitted, seen / seen.sum(axis=1, keepdims=True)


def _scores(rows: Rows, fitted: Floats, seen: Floats) -> Floats:
    each = (seen - fitted)[:, 1:, None] * rows.matrix[:, None]
    return each.reshape(len(each), each.shape[1] * each.shape[2])


def _loglike(rows: Rows, params: Floats) -> float:
    chances = np.sum(shares(params, rows.matrix) * rows.allowed, axis=1)
    return float(rows.weights @ np.log(chances.clip(1e-300)))


def _derivatives(rows: Rows, params: Floats) -> tuple[Floats, Floats]:
    """Return the score and the information."""
    matrix, allowed, weights = rows
    fitted, seen = _chances(rows, params)
    coarse = allowed.sum(axis=1) > 1
    lost = _information(matrix[coarse], seen[coarse], weights[coarse])
    return weights @ _scores(rows, fitted, seen), _information(matrix, fitted, weights) - lost


def _count(rows: Rows) -> tuple[int, float, int]:
    return len(rows.weights), rows.weights.sum(), int(np.sum(rows.allowed.sum(axis=1) > 1))


def fit_logit(parts: Parts[Rows], size: int) -> Logit:
    """Find so many parameters by Newton's method. Columns must be independent, and of like size."""
    params = np.zeros(size)
    count, weight, coarse = added(parts.apply(_count))

    def loglike(at: Floats) -> float:
        return sum(parts.apply(_loglike, at))

    for _ in range(_MOST_ITERATIONS):
        score, information = added(parts.apply(_derivatives, params))
        # With coarse rows the curvature may have the wrong sign, far from the maximum.
        sizes, axes = np.linalg.eigh(information)
        bread = axes / (np.abs(sizes) + 1e-14 * weight) @ axes.T
        step = bread @ score
        if step @ score < _SETTLED * weight / count:
            break
        if coarse:
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        before = loglike(params)
        while loglike(params + step) < before - _SETTLED * weight:
            step = step / 2
        params = params + step
    return Logit(params, bread)
