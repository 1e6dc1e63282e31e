"""What makes a prediction doubtful, though its arithmetic is right."""

from collections.abc import Iterable, Iterator

import numpy as np

from statsmodels_msm._messages import listing, shown, warn
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import PredictionWarning
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.prediction.profiles import Path
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.predictors import Kind
from statsmodels_msm.specification.specification import Specification

# Beyond the data by so much of their range, a value is more likely a slip than a question.
_FAR_COVARIATE = 0.5  # so 2 is far where the data have 0 and 1
_FAR_START = 0.2  # of the span of time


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
    terms = (term for term in design.terms if not design.basis(term) and not design.is_offset(term))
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
    if not spec.design.varies:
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
                "next_state(), or let `phases` model the length of a stay."
            )
