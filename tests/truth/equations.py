"""Kolmogorov's forward equations, by SciPy's Runge-Kutta method."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

# A piece's ends are evaluated this share of it inside, to be on the right side of a jump.
_INSIDE = 1e-9


def solve(generator, p, start, end, breaks=(), reward=lambda t, q: q[..., :0]):
    """Return the rows `p` at `end`, under p' = p Q(t); and the integral of p @ reward(t, Q).

    Many problems go at once, on the axes before the last two, each with its own start and end.
    """
    size = p.shape[-1]

    def slope(t, p):
        q = generator(t)
        return np.concatenate([p @ q, p @ reward(t, q)], axis=-1)

    def along(share, y, left, length):
        t = left + np.clip(share, _INSIDE, 1 - _INSIDE) * length
        return (length[..., None, None] * slope(t, y.reshape(shape)[..., :size])).ravel()

    start, end = np.broadcast_arrays(start, end)
    shape = slope(start, np.zeros((p @ generator(start)).shape)).shape
    y = np.zeros(shape)
    y[..., :size] = p
    cuts = [start, *(np.clip(time, start, end) for time in sorted(breaks)), end]
    for left, right in pairwise(cuts):
        if np.any(right > left):
            piece = (left, np.asarray(right - left))
            steps = solve_ivp(
                along, (0, 1), y.ravel(), "DOP853", args=piece, first_step=1, rtol=1e-7, atol=1e-8
            )
            y = steps.y[:, -1].reshape(shape)
    return y[..., :size], y[..., size:]
