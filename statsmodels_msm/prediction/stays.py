"""What a prediction says of the stay that is under way at its start."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from statsmodels_msm._messages import listing, shown
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.initial import InitialDistribution
from statsmodels_msm.prediction.options import Settings
from statsmodels_msm.prediction.profiles import STAYED
from statsmodels_msm.prediction.values import STARTER
from statsmodels_msm.specification.column_types import Columns
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED

_FAR_STAY = 1.5  # times the longest in the data: more likely a slip than a question
_SOON = 0.05  # of the data's span
_JUST_ENTERED = 0.01  # of that: a term's range begins with the shortest stay, and not at 0


def _named(spec: Specification, states: Bools) -> str:
    return f"state {' or '.join(map(str, spec.graph.labels(states)))}"


def require_usable(spec: Specification, settings: Settings) -> None:
    """Refuse `stayed` without a stay clock, and `step` with one."""
    if settings.stayed is not None and not spec.design.stay:
        raise SpecificationError(
            "`stayed` would do nothing, as no hazard of this model uses the time in a state. Leave "
            'it out, or fit with stay="u" and a term such as weibull(u).'
        )
    if settings.step is not None and spec.design.stay:
        raise SpecificationError(
            "`step` multiplies the matrices of successive steps, which would forget the time in a "
            f"state, {shown(spec.design.stay)}. Leave it out."
        )


def refuse_chaining(
    spec: Specification, settings: Settings, initial: InitialDistribution | None
) -> None:
    """Refuse to start from the shares at some time, which hold no time in the state."""
    given = settings.initial
    if initial is None or settings.stayed is not None or not isinstance(given, Estimate):
        return
    graph = spec.graph
    shares = np.bincount(graph.reported, initial.value.sum(axis=(0, 1)))
    clocked = (shares > 0) & spec.design.stay_states
    if clocked.any() and "time" in given._values.axes:
        raise SpecificationError(
            f"`initial` holds shares at one time, but not the time spent in "
            f"{_named(spec, clocked)}, which the hazards use. Predict from the first start in one "
            "call, as life_table() and prevalence() do with `since`; or give `stayed`, to take one "
            "time for all."
        )


def start_note(spec: Specification, starts: Bools, given: Any) -> list[str]:
    """Say how long subjects have been in those of these states that use the clock."""
    clocked = starts & spec.design.stay_states
    if not clocked.any():
        return []
    who = f"{STARTER} {_named(spec, clocked)}"
    if given is None:
        return [f"{who} has just entered it. If not, give `stayed`."]
    if np.ndim(given) == 2:
        return [f"{who} entered it as its rows say, or is averaged over the times that they allow."]
    return [f"{who} has been there for {shown(given) if np.ndim(given) == 0 else '`stayed`'}."]


def doubtful_entries(
    spec: Specification,
    sample: SampleSummary | None,
    initial: InitialDistribution | None,
    starts: Bools,
    latest: float,
) -> list[str]:
    """Say why a start, at this time or before, may not be the entry that it is taken for."""
    clocked = starts & spec.design.stay_states
    first = spec.span[0]
    late = latest > first
    never = clocked & ~spec.graph.adjacent.any(axis=0)
    if (
        initial
        and (initial.by_row or initial.value.max(axis=-1).min() < 1)
        and late
        and clocked.any()
    ):
        why = f"All who start in {_named(spec, clocked)} are taken to have just entered it"
        remedy = "Give `stayed`: the time since their entry, its column in `exog`, or 0."
        if initial.by_row:
            remedy += " Or give it the table of their rows so far, which need not date the entry."
    elif never.any() and late and sample and sample.one_first_time:
        why = (
            f"No move leads to {_named(spec, never)}, and every subject was first seen at "
            f"{spec.design.time} = {first:g}; but a later start there is taken as an entry"
        )
        remedy = f"Give `stayed`, such as {latest - first:g} for a start at {latest:g}; or 0."
    elif spec.roles.stay_first is not None and (never.any() or (initial and clocked.any())):
        why = (
            f"The fitted subjects had spent {shown(spec.roles.stay_first)} in their first state, "
            "but the start is taken as an entry"
        )
        remedy = "Give `stayed`, which may be 0."
    else:
        return []
    return [f"{why}, with {spec.design.stay} = 0. {remedy}"]


def far_stays(spec: Specification, starts: Bools, stayed: Floats) -> list[str]:
    """Say so if the time already spent is far beyond every stay in the data."""
    longest = np.array(spec.longest_stays)[starts].max(initial=0)
    far = np.unique(stayed[stayed > _FAR_STAY * longest])
    note = (
        f"`stayed` = {listing((f'{one:g}' for one in far), 3, quote=False)} is far outside the "
        f"data, whose longest stay is {longest:.4g}. Check that it is in the unit of time."
    )
    return [note] if longest and far.size else []


def extreme_stays(
    spec: Specification, columns: Columns, time: Floats, began: Floats, starts: Bools, later: Bools
) -> Iterator[tuple[Columns, Floats, Bools]]:
    """Yield the earliest and latest entries of rows at these times, with the states they are to.

    Rows have been followed since they `began` in the `starts`, and may have entered `later` ones.
    """
    low, span = spec.span[0], np.ptp(spec.span)
    # A term's range begins with the first entry to its state, which is a little after the data do.
    began = np.where(began < low, began, np.maximum(began, low + _SOON * span))
    time = np.maximum(time, began)
    last = time - _JUST_ENTERED * span
    for entered, states in (began - columns[STAYED], starts), (began, later), (last, later):
        yield columns | {ENTERED: np.minimum(entered, last)}, time, np.tile(states, (len(time), 1))
