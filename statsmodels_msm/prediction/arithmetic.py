"""Sums, differences, products and ratios of labelled values, draw by draw."""

import operator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import short
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.uncertainty import is_open
from statsmodels_msm.prediction.values import STARTER, LabelledValues

_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_ROUNDING = 1e-9  # of the terms of a sum: a change below this is what is left when they cancel
_SAME_TIME = 1e-12  # relative
_NO_EVENTS = 1e-3  # of what a boundary's limit adds: a value below this is that of a zero rate
_KINDS = {"+": "Sum", "-": "Difference", "*": "Product", "/": "Ratio"}


def constant(like: LabelledValues, number: float) -> LabelledValues:
    """Return a number, ready to combine with these values."""
    return replace(
        like,
        title=f"{number:g}",
        net=False,
        value=np.array(number, float),
        samples=np.zeros(like.samples.shape[-1]) + (0 if like.method == "delta" else number),
        shifts=np.zeros(like.shifts.shape[-1]),
        steps=np.zeros(like.steps.shape[-1]),
        withheld=np.array(False),
        linear=None,
        imputed=None if like.imputed is None else np.full(like.imputed.shape[-1], number),
        range=Range(number, number),
    )


def combined(left: LabelledValues, right: LabelledValues, symbol: str) -> LabelledValues:
    """Combine two sets of values whose draws correspond."""
    left, right = _corresponding(left, right)
    right = in_order_of(left, _at_times_of(left, right))
    operation = _OPERATIONS[symbol]
    axes = {name: _joined(name, axis, right.axes[name], symbol) for name, axis in left.axes.items()}
    linear = imputed = None
    with np.errstate(all="ignore"):
        value = operation(left.value, right.value)
        shifts = _change(left.value, left.shifts, right.value, right.shifts, symbol)
        steps = _change(left.value, left.steps, right.value, right.steps, symbol)
        if left.method == "delta":
            samples = _first_order(left, right, symbol)
        else:
            samples = operation(left.samples, right.samples)
        if left.linear is not None or right.linear is not None:
            linear = _first_order(left, right, symbol)
        if left.imputed is not None:
            imputed = operation(left.by_fit, right.by_fit)
    nonlinear_draws = np.broadcast_to(left.nonlinear_draws | right.nonlinear_draws, value.shape)
    bounds = left.range.combined(right.range, symbol).shaped(value.shape)
    if nonlinear_draws.any():  # so that one minus the other probabilities is known for one
        bounds = bounds.tightened(samples, nonlinear_draws, [0, *left.range, *right.range])
    title = f"({left.name}) {symbol} ({right.name})"
    alike = bool(left.described) and left.described == right.described
    same_profiles = alike and all(label in left.described for label in axes["profile"])
    same_covariates = left.covariates is not None and left.covariates.equals(right.covariates)
    # What was withheld for another reason than a flat direction stays so.
    kept = np.logical_or(*(one.withheld & ~is_open(one.value, one.steps) for one in (left, right)))
    found = replace(
        left,
        title=f"{_KINDS[symbol]}: {left.name}" if left.name == right.name else title,
        net=False,
        axes=axes,
        value=value,
        samples=samples,
        shifts=shifts,
        steps=np.where(kept[..., None], 0, steps),
        linear=linear,
        imputed=imputed,
        withheld=(left.withheld | right.withheld) & (kept | is_open(value, steps)),
        nonlinear_draws=nonlinear_draws,
        range=bounds,
        draw_index=right.draw_index if left.draw_index is None else left.draw_index,
        extras={},
        phases=None,
        described=left.described if same_profiles else {},
        covariates=left.covariates if same_covariates else None,
        start=left.start if left.start == right.start else None,
    )
    found = replace(found, notes=()).noted(*_notes_of(left, right), *_unlabelled(left, right))
    return (_without_unbounded(found, right) if symbol == "/" else found).vetted()


def _corresponding(
    left: LabelledValues, right: LabelledValues
) -> tuple[LabelledValues, LabelledValues]:
    """Refuse draws that do not correspond, and give both sides the same deviates."""
    if (left.method, left.key, left.alpha) != (right.method, right.key, right.alpha):
        raise SpecificationError(
            "The draws of these estimates do not correspond. Make both from one fit, with "
            "the same `draws`, `method` and `alpha`, and the same integer `rng`."
        )
    if list(left.axes) != list(right.axes):
        raise SpecificationError("A function of the parameters combines only with another.")
    if left.auxiliary.size and right.auxiliary.size and left.auxiliary != right.auxiliary:
        raise SpecificationError(
            "These estimates rest on different regressions of observed_prevalence(), whose draws "
            "do not correspond. Give both the same `formula`."
        )
    auxiliary = max(left.auxiliary, right.auxiliary)

    def widened(one: LabelledValues) -> LabelledValues:
        if one.method != "delta" or one.auxiliary == auxiliary:
            return replace(one, auxiliary=auxiliary)
        idle = np.zeros((*one.value.shape, auxiliary.size))
        return replace(one, auxiliary=auxiliary, samples=np.concatenate([one.samples, idle], -1))

    return widened(left), widened(right)


def _at_times_of(left: LabelledValues, right: LabelledValues) -> LabelledValues:
    """Give times that differ only by rounding the same label."""
    if "time" not in left.axes or {one.axes["time"].dtype.kind for one in (left, right)} != {"f"}:
        return right
    ours, theirs = (one.axes["time"].to_numpy() for one in (left, right))
    typical = np.median(np.abs(np.nan_to_num(ours, posinf=0)))  # for a time that should be zero
    same = np.isclose(theirs[:, None], ours, rtol=_SAME_TIME, atol=_SAME_TIME * typical)
    same &= ~np.isin(theirs, ours)[:, None]
    times = np.where(same.any(axis=1), ours[same.argmax(axis=1)], theirs)
    return replace(right, axes={**right.axes, "time": pd.Index(times)})


def in_order_of(left: LabelledValues, right: LabelledValues) -> LabelledValues:
    """Line up axes that have the same labels in another order."""
    for name, axis in left.axes.items():
        other = right.axes[name]
        if len(axis) == len(other) and axis.is_unique and other.is_unique:
            places = other.get_indexer(axis)
            if (places >= 0).all() and not axis.equals(other):
                right = right.take(name, places)
    return right


def _change(a: Floats, a_change: Floats, b: Floats, b_change: Floats, symbol: str) -> Floats:
    operation = _OPERATIONS[symbol]
    a, b = a[..., None], b[..., None]
    change = operation(a + a_change, b + b_change) - operation(a, b)
    rounding = _ROUNDING * (np.abs(a) + np.abs(b)) if symbol in "+-" else 0
    return np.where(np.abs(change) <= rounding, 0, change)


def _first_order(left: LabelledValues, right: LabelledValues, symbol: str) -> Floats:
    # Pooled fits take turns among the samples. A single fit's value needs no repeating.
    turns = 1 if left.imputed is None else left.samples.shape[-1] // left.imputed.shape[-1]
    a, b = np.tile(left.by_fit, turns), np.tile(right.by_fit, turns)
    if symbol == "*":
        return left.changes * b + a * right.changes
    if symbol == "/":
        return (left.changes - a / b * right.changes) / b
    return _OPERATIONS[symbol](left.changes, right.changes)


def _without_unbounded(ratio: LabelledValues, denominator: LabelledValues) -> LabelledValues:
    """Withhold a ratio's interval if the denominator's holds zero, as Fieller's has no ends."""
    if denominator.method == "none" or not denominator.value.ndim:
        return ratio
    lower, upper = denominator.statistics["lower"], denominator.statistics["upper"]
    reason = (
        "whose denominator may be zero, so that the ratio has no bounds. Give a difference "
        "instead: for a cost-effectiveness ratio, the net benefit."
    )
    # A fit stops just short of a rate of zero.
    allowed = np.abs(denominator.shifts).max(axis=-1, initial=0)
    no_events = np.abs(denominator.by_fit).min(axis=-1) < _NO_EVENTS * allowed
    return ratio.withholding(no_events | ((lower <= 0) & (upper >= 0)), reason)


def _notes_of(left: LabelledValues, right: LabelledValues) -> list[str]:
    """Join the notes. Where they differ on the time already in a state, say whose each is."""
    sides = {"first": left.notes, "second": right.notes}
    ours, theirs = ({note for note in own if note.startswith(STARTER)} for own in sides.values())
    differing = ours ^ theirs if ours and theirs else set()
    return [
        f"In the {side}, a{note[1:]}" if note in differing else note
        for side, own in sides.items()
        for note in own
    ]


def _unlabelled(left: LabelledValues, right: LabelledValues) -> list[str]:
    """Say how the two sides differ, where the labels cannot."""
    notes = []
    if left.start is not None and right.start is not None and left.start != right.start:
        notes.append(f"The first starts at {left.start:g}, and the second at {right.start:g}.")
    for name in {"profile", "time"} & left.axes.keys():
        shorter, longer = sorted([left.axes[name], right.axes[name]], key=len)
        if len(shorter) == 1 < len(longer):
            notes.append(f"Each {name} is combined with {name} {short(shorter[0])}.")
    return sorted(notes)


def _joined(name: str, left: pd.Index, right: pd.Index, symbol: str) -> pd.Index:
    """Label an axis of a combination, as long as its two sides line up."""
    if left.equals(right):
        return left
    if len(left) == len(right) == 1:
        labels: list[Any] = [short(one[0]) if name == "time" else one[0] for one in (left, right)]
        return pd.Index([f"{labels[0]} {symbol} {labels[1]}"])
    if 1 in (len(left), len(right)):
        return max(left, right, key=len)
    raise SpecificationError(
        f"These estimates differ in {name!r}, so their values do not pair up. Use select() "
        "to give them the same labels, or one of them a single label."
    )
