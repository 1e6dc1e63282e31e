"""Hazards as curves, each against the model's time or against the time in its state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import methodcaller
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from statsmodels_msm.diagnosis.support import move_stays, move_times
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.plots.canvas import denser_at, in_unit
from statsmodels_msm.pooled import PooledResults
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.hazards import state_hazards
from statsmodels_msm.prediction.options import Exog, Numbers, Options
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.results import MultiStateMarkovResults
from statsmodels_msm.specification.specification import Specification

Fit: TypeAlias = MultiStateMarkovResults | PooledResults


def single(results: Fit) -> MultiStateMarkovResults:
    return results.fits[0] if isinstance(results, PooledResults) else results


def curves(named: dict[Any, Fit], predict: Callable[[Fit], Estimate]) -> Iterator[pd.DataFrame]:
    """Yield each fit's prediction, with a label and a number for each curve among them all."""
    series = 0
    for name, results in named.items():
        table = predict(results)._values.tidy()
        table["label"] = str(name) if len(named) > 1 else ""
        if table["series"].max():  # several profiles
            prefix = f"{name}, " if len(named) > 1 else ""
            table["label"] = [f"{prefix}{profile}" for profile in table["profile"]]
        table["series"] += series
        series = table["series"].max() + 1
        yield table


def over_rug(axis: str, spec: Specification, events: Iterable[Any]) -> str:
    return axis + spec.captions.rug if any(map(len, events)) else axis


def _moves(results: MultiStateMarkovResults, name: str, when: Callable[..., Floats]) -> Floats:
    """Return when the rows show a transition, on some clock."""
    panels = results.model._open_panels
    at = results._spec.graph.find_transitions(name, "`transitions`")[0]
    return panels.roughly(when, at) if panels else np.empty(0)


def _on_stay_clock(named: dict[Any, Fit], name: str) -> MultiStateMarkovResults | None:
    """Return the first fit in which a transition's hazard uses the stay clock."""
    for label, results in named.items():
        design = single(results)._spec.design
        if design.uses_stay(design.graph.find_transitions(name, f"the fit {label!r}")[0]):
            return single(results)
    return None


def _hazard_rows(
    named: dict[Any, Fit], names: Iterable[str], predict: Callable[[Fit], Estimate]
) -> pd.DataFrame:
    """Pick these transitions from each fit's intensities."""
    tables = []
    for (label, results), table in zip(named.items(), curves(named, predict), strict=True):
        own = results._spec.graph
        for name in names:
            at = own.find_transitions(name, f"the fit {label!r}")[0]
            leaving = table["from"].cat.codes == own.source[at]
            rows = table[leaving & (table["to"].cat.codes == own.target[at])]
            tables.append(rows.drop(columns=["from", "to"]).assign(transition=name))
    return pd.concat(tables)


def _along_stay(
    named: dict[Any, Fit],
    clocked: MultiStateMarkovResults,
    name: str,
    make: Callable[..., Estimate],
    options: Options,
    start: float | None,
) -> tuple[pd.DataFrame, Floats]:
    """Return a hazard by the time in its state, and the stays that it ended in the data."""
    spec = clocked._spec
    start = spec.span[0] if start is None else read_times(start, "start")[0]
    longest = spec.longest_stays[spec.graph.source[spec.graph.find_transitions(name, "")[0]]]
    axis = in_unit(f"Time in the {spec.captions.state}", spec.roles.time_unit or spec.design.time)
    if not all(single(one)._spec.unobserved.design.homogeneous for one in named.values()):
        axis += f", entered at {start:.4g}"
        longest = min(longest, spec.span[1] - start) if start < spec.span[1] else longest
    stays = _moves(clocked, name, move_stays)
    lags = denser_at(np.linspace(0, longest, 201), [stays])
    lags = lags[(lags > 0) & (lags <= longest)]
    make = partial(make, time=start + lags, stayed=0, entered=start)
    table = _hazard_rows(named, [name], methodcaller("_predict", options, make))
    return table.assign(time=table["time"] - start, axis=axis), stays


def hazard_curves(
    named: dict[Any, Fit],
    names: list[str],
    exog: Exog,
    options: Options,
    time: Numbers | None,
    start: float | None,
    stayed: float | None,
) -> tuple[pd.DataFrame, dict[str, Floats]]:
    """Return each fit's hazards of these transitions, and the first fit's moves on each axis."""
    first = single(next(iter(named.values())))
    spec = first._spec.unobserved
    graph = spec.graph
    events = {name: _moves(first, name, move_times) for name in names}
    along = [name for name in events if stayed is None and _on_stay_clock(named, name)]
    if time is None:
        time = denser_at(np.linspace(*spec.span, 201), events.values())
        if spec.timeline.singular or len(named) > 1:  # a Weibull hazard has no value at 0
            time = time[1:]
    elif len(along) == len(events):
        raise SpecificationError(
            "`time` would do nothing, as these hazards are drawn against the time in a state. Give "
            "`stayed` to draw them against `time`; or leave it out, and give the entry as `start`."
        )
    if start is not None and not along:
        raise SpecificationError(
            "`start` is for hazards that are drawn against the time in a state, and none is here. "
            "Leave it out; `time` gives the range."
        )
    if any(single(one)._spec.unobserved.design.stay for one in named.values()):
        tables = []
        for name in events:
            state = graph.states[graph.source[graph.names.index(name)]]
            make = partial(state_hazards, state=state, exog=exog)
            clocked = _on_stay_clock(named, name)
            if clocked and name in along:
                table, events[name] = _along_stay(named, clocked, name, make, options, start)
            else:
                make = partial(make, time=time, stayed=stayed if clocked else None)
                table = _hazard_rows(named, [name], methodcaller("_predict", options, make))
                after = f", after {stayed:g} in the state" if clocked else ""
                table["axis"] = over_rug(f"{spec.design.time}{after}", spec, [events[name]])
            tables.append(table)
        table = pd.concat(tables)
    else:
        options = options | {"stayed": stayed}
        table = _hazard_rows(named, events, lambda one: one.intensities(time, exog, **options))
    return table, events
