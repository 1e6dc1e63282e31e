"""What makes a prediction doubtful, though its arithmetic is right: its inputs, or its draws.

Where a transition has no events its log hazard is low, with a vast standard error. Normal
draws then put huge hazards where the data show none. Such draws are told by their distance
from the first-order change that the same random numbers make.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from statsmodels_msm._messages import listing, shown, warn
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import PredictionWarning
from statsmodels_msm.fitting.output import Estimates
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.prediction.profiles import Path
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.prediction.values import LabelledValues
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.predictors import Kind
from statsmodels_msm.specification.specification import Specification

Compute = Callable[[Uncertainty], Floats]

_VAGUE = 1.5  # the standard error of a log hazard, below which draws are taken on trust
_HOPELESS = 3.0  # that of a logit or a log, above which an interval says next to nothing
_APART = 0.4  # of the first-order spread: draws that stray further from those are nonlinear
_WIDER = 1.5  # times that spread: a hopeless value's draws are nonlinear if they spread more
_UNSEEN = 0.01  # of a background: an excess known more closely would take 10,000 deaths

# Beyond the data by so much of their range, a value is more likely a slip than a question.
_FAR_COVARIATE = 0.5  # so 2 is far where the data have 0 and 1
_FAR_START = 0.2  # of the span of time


def vague_transitions(design: Design, fit: Estimates, matrices: Iterable[Floats]) -> list[str]:
    """Name the transitions whose log hazard is vague in some column of these design matrices."""
    roots = design.table(fit.root.T).transpose(1, 2, 0)
    variances = roots @ roots.transpose(0, 2, 1)
    largest = np.zeros(len(roots))
    for matrix in matrices:
        own = [np.einsum("cn,cn->n", variance @ matrix, matrix).max() for variance in variances]
        largest = np.maximum(largest, own)
    return [design.graph.rate_names[at] for at in np.flatnonzero(largest > _VAGUE**2)]


def vanished_excess(design: Design, fit: Estimates, matrices: Iterable[Floats]) -> list[str]:
    """Say where an excess is hopelessly vague, yet so low that its first-order error is none."""
    graph = design.graph
    known = np.flatnonzero(graph.known)
    excess = np.flatnonzero(np.isin(graph.origin, graph.background) & ~graph.known)
    roots = design.table(fit.root.T).transpose(1, 0, 2)[excess]
    ratios = design.table(fit.params)[excess] - design.known_table[known]
    vanished = np.zeros(len(excess), dtype=bool)
    for matrix in matrices:
        errors = np.linalg.norm(roots @ matrix, axis=1)
        unseen = ratios @ matrix + np.log(errors.clip(_HOPELESS)) < np.log(_UNSEEN)
        vanished |= (unseen & (errors > _HOPELESS)).any(axis=1)
    names = [graph.rate_names[at] for at in excess[vanished]]
    note = (
        f"The excess of {listing(names, quote=False)} is all but zero in places, where its terms "
        "are barely determined. Intervals allow for almost no excess there, and may be too "
        'narrow. Give it a simpler formula, such as "1".'
    )
    return [note] if names else []


def checked_draws(
    found: LabelledValues, drawn: Uncertainty, compute: Compute, vague: list[str]
) -> LabelledValues:
    """Mark the values whose draws are nonlinear, and point out intervals that stay unsound."""
    slopes = found.samples
    notes = []
    cause = f"The data show few or no moves {listing(vague, quote=False)} in places"
    if drawn.normal is not None:
        delta = replace(drawn, method="delta", normal=None)  # for the same deviates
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


def taken_as_given(vague: list[str]) -> Iterator[str]:
    """Say where a table of draws may be wild. Only the user knows whether it is normal."""
    if vague:
        yield (
            f"The data show few or no moves {listing(vague, quote=False)} in places, where normal "
            "draws of the log hazard are absurdly high. The rows of `draws` are taken as they are."
        )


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


def warned(notes: Iterable[str]) -> list[str]:
    """Warn once of each note, and return them."""
    distinct = list(dict.fromkeys(notes))
    for note in distinct:
        warn(note, PredictionWarning)
    return distinct


def in_force(
    path: Path, columns: Columns, first: Floats | float, last: Floats | float
) -> Iterator[tuple[Columns, Floats]]:
    """Yield the covariates of rows at their first and last times, and at each change between."""
    count = len(next(iter(columns.values()), np.atleast_1d(first)))
    for time in [first, last, *(np.clip(change, first, last) for change in path.times)]:
        when = np.broadcast_to(np.minimum(time, 1e300), count)
        yield path.applied(columns, when), when


def _plain_inputs(spec: Specification) -> set[str]:
    """Name the columns of the terms that say nothing of their own range. An offset has none."""
    design = spec.design
    terms = (term for term in design.terms if design.predictor_of(term).kind is not Kind.VISIT)
    terms = (term for term in terms if not design.basis(term) and not design.is_offset(term))
    factors = (design.factors[at] for term in terms for at in term.factors)
    return {name for factor in factors for name in factor.expression.columns}


def _far(values: Floats, low: float, high: float, margin: float) -> Floats:
    reach = margin * (high - low)
    return np.unique(values[(values < low - reach) | (values > high + reach)])


def far_covariates(
    spec: Specification, sample: SampleSummary | None, columns: Columns
) -> Iterator[str]:
    """Name the covariates of the fit whose values lie far outside the data."""
    plain = _plain_inputs(spec)
    ranges = sample.ranges if sample else {}
    return far_values({name: ranges[name] for name in ranges if name in plain}, columns)


def far_values(ranges: dict[str, tuple[float, float]], columns: Columns) -> Iterator[str]:
    """Name the columns whose values lie far outside these ranges."""
    for name, (low, high) in ranges.items():
        if name in columns and (far := _far(columns[name], low, high, _FAR_COVARIATE)).size:
            yield (
                f"{shown(name)} = {_numbers(far)} is far outside the data, which have about "
                f"{low:g} to {high:g}. Check its unit and coding."
            )


def far_starts(spec: Specification, starts: Floats) -> list[str]:
    """Say so if hazards that vary are asked for long before or after anybody was seen."""
    if spec.design.homogeneous:
        return []
    if spec.design.time in _plain_inputs(spec):
        return far_times(spec, starts)
    # A smooth speaks for itself, except at the zero of a logarithm. A cycle has no outside.
    logged = any("log" in factor.expression.name for factor in spec.design.hazard_factors.values())
    return far_times(spec, starts[starts == 0]) if logged else []


def far_times(spec: Specification, times: Floats) -> list[str]:
    """Say so if any of these times is so far out."""
    low, high = spec.span
    far = _far(times[np.isfinite(times)], low, high, _FAR_START)
    note = (
        f"{shown(spec.design.time)} = {_numbers(far)} is far outside the data, which run from "
        f"{low:.4g} to {high:.4g}. Check that it is on the scale of that column, from its origin."
    )
    return [note] if far.size else []


def _numbers(values: Floats) -> str:
    return listing((f"{value:g}" for value in values), 3, quote=False)


def stopped_clocks(
    spec: Specification, sample: SampleSummary | None, starts: Bools
) -> Iterator[str]:
    """Name the covariates that a move from these states would reset, and that stay as given."""
    design = spec.design
    graph = spec.graph
    entered = starts @ graph.adjacent @ graph.reachable
    for name in sample.clocks if sample else ():
        moves = [
            term.predictor
            for term in design.terms
            if design.predictor_of(term).kind is Kind.TRANSITION
            if any(name in design.factors[at].expression.columns for at in term.factors)
        ]
        if entered[graph.source[moves]].any():
            yield (
                f"In the data, {shown(name)} changes with the state, like a clock built by hand. A "
                "prediction holds it fixed, and so is wrong for anybody who moves into a state "
                "whose hazards use it. Predict one stay at a time, as with sojourn_time() and "
                "next_state(); or let the model keep the clock, with `stay` or `phases`."
            )
