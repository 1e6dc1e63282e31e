"""Noticing normal draws that are far from linear, and making those values' intervals otherwise.

Where a transition has no events its log hazard is low, with a vast standard error. Normal
draws then put huge hazards where the data show none. Such draws are told by their distance
from the first-order change that the same random numbers make.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.exceptions import PredictionWarning
from statsmodels_msm.fitting.output import Estimates
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.prediction.values import LabelledValues
from statsmodels_msm.specification.design import Design

Compute = Callable[[Uncertainty], Floats]

_VAGUE = 1.5  # the standard error of a log hazard, below which draws are taken on trust
_HOPELESS = 3.0  # that of a logit or a log, above which an interval says next to nothing
_APART = 0.4  # of the first-order spread: draws that stray further from those are nonlinear
_WIDER = 1.5  # times that spread: a hopeless value's draws are nonlinear if they spread more


def vague_transitions(design: Design, fit: Estimates, matrices: Iterable[Floats]) -> list[str]:
    """Name the transitions whose log hazard is vague in some column of these design matrices."""
    roots = design.table(fit.root.T).transpose(1, 2, 0)
    variances = roots @ roots.transpose(0, 2, 1)
    largest = np.zeros(len(roots))
    for matrix in matrices:
        own = [np.einsum("cn,cn->n", variance @ matrix, matrix).max() for variance in variances]
        largest = np.maximum(largest, own)
    return [design.graph.rate_names[at] for at in np.flatnonzero(largest > _VAGUE**2)]


def checked_draws(
    found: LabelledValues, drawn: Uncertainty, compute: Compute, vague: list[str]
) -> LabelledValues:
    """Mark the values whose draws are nonlinear, and point out intervals that stay unsound."""
    slopes = found.samples
    notes = []
    cause = f"The data show few or no moves {listing(vague, quote=False)} in places"
    if drawn.normal is not None:
        delta = drawn.first_order()
        slopes = delta.split(compute(delta))[0]
    error = np.linalg.norm(slopes, axis=-1) * found.range.steepness(found.value)
    hopeless = (error > _HOPELESS) & ~found.withheld
    if drawn.normal is not None:
        linear = slopes @ drawn.normal.T
        stepped = found.range.stepped(found.value, linear)
        wild = _nonlinear(found.samples, stepped, hopeless) & ~found.withheld
        found = replace(found, nonlinear_draws=wild, linear=linear)
        if wild.any() and vague:
            notes.append(
                f"{cause}, where normal draws of the log hazard are absurdly high. The intervals "
                f"of {(wild & (error > 0)).sum():,} of the values therefore come from the delta "
                "method, on the logit or log scale."
            )
    if hopeless.any() and vague:
        notes.append(
            f"{cause}, and {hopeless.sum():,} of the values rest on those places alone. Their "
            "intervals are too wide, as they ignore how much the lack of moves rules out. A "
            "bootstrap or a simpler hazard would narrow them."
        )
        if drawn.normal is not None:
            warn(notes[-1], PredictionWarning)
    return replace(found, notes=(*notes, *found.notes))


def _nonlinear(drawn: Floats, linear: Floats, hopeless: Bools) -> Bools:
    """Mark the values, as (profiles, times, from, to), whose draws should be first-order ones.

    One value that strays shows that the draws are nonlinear for all that start where it does. For a
    `hopeless` value the first-order draws are no guide, unless its own spread further still.
    """
    with np.errstate(all="ignore"):
        spread = linear.std(axis=-1) + 1e-9 * np.abs(linear).max(axis=-1)
        strays = ~(np.sqrt(np.mean((drawn - linear) ** 2, axis=-1)) <= _APART * spread)
        wider = ~(drawn.std(axis=-1) <= _WIDER * spread)
    usable = np.isfinite(linear).all(axis=-1)
    together = (strays & usable & ~hopeless).any(axis=(1, 3), keepdims=True)
    return np.asarray(usable & np.where(hopeless, wider, together))
