"""Figures of a model or its results.

Each takes ``ax`` or ``fig``, returns the figure, and never shows it. Predictions and
checks of fit draw themselves, with their ``plot`` method.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from statsmodels_msm._messages import (
    amount,
    require_choice,
    require_count,
    require_level,
    require_short,
    unknown,
)
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.support import move_arguments, move_times
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.options import find_smooths
from statsmodels_msm.likelihood.decoding import decode_panel
from statsmodels_msm.model import MultiStateMarkov
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.plots.canvas import denser_at, forest, in_unit
from statsmodels_msm.plots.estimates import draw_occupancy
from statsmodels_msm.plots.hazards import draw_hazards, draw_smoothing_path, draw_smooths
from statsmodels_msm.plots.states import draw_decoding, draw_states, draw_trajectories
from statsmodels_msm.pooled import PooledResults
from statsmodels_msm.prediction.decoding import warn_of_cut_search
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.stays import stay_hazard, usual_stay
from statsmodels_msm.reporting.coefficients import ratio_labels
from statsmodels_msm.reporting.smooths import smooth_table
from statsmodels_msm.results import MultiStateMarkovResults
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.specification import Captions, Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "plot_decoding",
    "plot_hazard_ratios",
    "plot_hazards",
    "plot_occupancy",
    "plot_smooth",
    "plot_smoothing_path",
    "plot_states",
    "plot_stay_hazard",
    "plot_trajectories",
]

_MOST_DECODED = 16

_Fit: TypeAlias = MultiStateMarkovResults | PooledResults


def _single(results: _Fit) -> MultiStateMarkovResults:
    return results.fits[0] if isinstance(results, PooledResults) else results


def _captions(fits: Iterable[_Fit]) -> Captions:
    """Say all that any of the fits needs to be said."""
    return Captions(*map(max, zip(*(one._spec.captions for one in fits), strict=True)))


def _over_rug(axis: str, spec: Specification, events: Iterable[Any]) -> str:
    return axis + spec.captions.rug if any(map(len, events)) else axis


def plot_hazards(
    fits: _Fit | Mapping[Any, _Fit],
    exog: Any = None,
    *,
    time: Any = None,
    transitions: Any = None,
    log: bool = True,
    alpha: float = 0.05,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw each transition's hazard over time, with a pointwise band.

    A rug marks the moves that the first fit's rows show, in the middle of their intervals unless
    exactly timed. The axis is set by the estimates there, and a band may run beyond it.

    Parameters
    ----------
    fits : results, or dict of results by name
        Several fits are overlaid. Each may be pooled.
    exog : dict or DataFrame, optional
        The covariates. Each row of a DataFrame gets a curve.
    time : array_like, optional
        By default, the range of the first fit's data.
    transitions : list, optional
        Those to draw. By default, all.
    log : bool
        Whether hazards are on a logarithmic axis.
    alpha : float
        One minus the coverage of the bands.
    ax, fig : optional
        Axes for a single panel, or a figure to add panels to.

    Returns
    -------
    Figure
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    spec = next(iter(named.values()))._spec
    graph = spec.graph
    keys = graph.names if transitions is None else as_list(transitions)
    names = [graph.names[at] for key in keys for at in graph.find_transitions(key, "`transitions`")]
    data = _single(next(iter(named.values()))).model._data
    events = {name: move_times(data.panel, graph.names.index(name)) for name in names if data}
    if time is None:  # a Weibull hazard has no value at 0
        time = denser_at(np.linspace(*spec.span, 201), events.values())[
            bool(spec.timeline.singular) or len(named) > 1 :
        ]
    tables, series = [], 0
    for label, results in named.items():
        # A log hazard is linear in the parameters, so this band is exact.
        table = results.intensities(time, exog, alpha=alpha, method="delta")._values.tidy()
        own = results._spec.graph
        table = _labelled(table, label, len(named), series)
        series = table["series"].max() + 1
        for name in dict.fromkeys(names):
            at = own.find_transitions(name, f"the fit {label!r}")[0]
            source, target = table["from"].cat.codes, table["to"].cat.codes
            rows = (source == own.source[at]) & (target == own.target[at])
            tables.append(table[rows].drop(columns=["from", "to"]).assign(transition=name))
    captions = _captions(named.values())
    axis = f"Hazard{captions.between}{captions.on_entry}"
    axes = _over_rug(spec.design.time, spec, events.values()), axis
    return draw_hazards(pd.concat(tables), events, axes, log, ax, fig)


def plot_stay_hazard(
    fits: _Fit | Mapping[Any, _Fit],
    exog: Any = None,
    *,
    start: float | None = None,
    horizon: float | None = None,
    states: Any = None,
    log: bool = False,
    alpha: float = 0.05,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the hazard of leaving each state against the time spent in it, with its band.

    Parameters
    ----------
    fits, exog, log, alpha, ax, fig
        See `plot_hazards`.
    start : float, optional
        When the stay begins. May be left out if no hazard depends on time.
    horizon : float, optional
        The longest stay to draw. By default, as long as one in ten last, within the data's span.
    states : label or list of labels, optional
        By default those with phases or, if there are none, every living state.

    Returns
    -------
    Figure
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    first = max(map(_single, named.values()), key=lambda results: sum(results._spec.graph.phases))
    spec, tables = first._spec, []
    graph, begun = spec.graph, first._context({}).or_zero(start)
    chosen = graph.find_states(spec.sojourn_states if states is None else states, "`states`")
    for state in graph.labels(np.array(chosen)):
        longest, series = (
            horizon or usual_stay(first._context({"draws": 0}), state, begun, exog),
            0,
        )
        for label, results in named.items():
            make = partial(stay_hazard, state=state, start=begun, longest=longest, exog=exog)
            found = results._predict({"alpha": alpha, "method": "delta"}, make)
            table = _labelled(found._values.tidy(), label, len(named), series)
            series = table["series"].max() + 1
            tables.append(table.drop(columns=["from", "to"]).assign(transition=f"State {state}"))
    names = (
        in_unit(
            f"Time in the {_captions(named.values()).state}",
            spec.roles.time_unit or spec.design.time,
        ),
        "Hazard of leaving",
    )
    return draw_hazards(pd.concat(tables), {}, names, log, ax, fig)


def _labelled(table: pd.DataFrame, label: Any, fits: int, series: int) -> pd.DataFrame:
    """Name each curve of one fit among several, and number them from `series` on."""
    several = bool(table["series"].max())
    tags = ([label] * (fits > 1) + [profile] * several for profile in table["profile"])
    return table.assign(
        label=[", ".join(map(str, tag)) for tag in tags], series=table["series"] + series
    )


def _chosen_smooths(results: MultiStateMarkovResults, term: Any) -> list[int]:
    if isinstance(results, PooledResults):
        raise SpecificationError(
            "Each imputation has its own smooths. Draw one of `fits`, or use plot_hazards()."
        )
    if not len(results.edf_terms):
        raise SpecificationError("This fit has no pspline() or other penalised term to draw.")
    if term is None:
        return list(range(len(results.edf_terms)))
    return find_smooths(results._spec, term, "`term`")


def plot_smooth(
    results: MultiStateMarkovResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw a smooth's partial effect on the log hazard, with a pointwise band.

    A rug marks the moves. A tensor is drawn as contours, left blank far from the data; and
    random effects as points with intervals, in order of size.

    Parameters
    ----------
    results : MultiStateMarkovResults
        A fit with penalised terms.
    term : str, optional
        A smooth's name, or its transition. By default, all smooths.
    alpha : float
        One minus the coverage of the bands.
    ax, fig : optional
        Axes for a single panel, or a figure to add panels to.

    Returns
    -------
    Figure
    """
    require_level(alpha)
    chosen = _chosen_smooths(results, term)
    spec, data = results._spec, results.model._data
    events = [
        move_arguments(data, j) if data and spec.smooth_bases[j].is_curve else () for j in chosen
    ]
    tables = [
        smooth_table(spec, results._fit, j, alpha, own)
        for j, own in zip(chosen, events, strict=True)
    ]
    for table, own in zip(tables, events, strict=True):
        table["argument"] = _over_rug(table["argument"].iloc[0], spec, own)
    return draw_smooths(pd.concat(tables), events, ax, fig)


def plot_smoothing_path(
    results: MultiStateMarkovResults,
    term: str | None = None,
    *,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw AIC (or the REML criterion) against each lambda that was tried.

    With several smooths, each point is the best over the other lambdas. Fit with
    `smoothing_grid` for an even curve: the automatic search tries few values.

    Parameters
    ----------
    results, term, ax, fig
        See `plot_smooth`.

    Returns
    -------
    Figure
    """
    spec, chosen, path = results._spec, _chosen_smooths(results, term), results.smoothing_path
    criterion, tables = "reml" if "reml" in path.columns else "aic", []
    for penalty in spec.penalties:
        if penalty.smooth in chosen:
            lambdas = path[penalty.name]
            transition = spec.design.predictor_names[spec.smooth_terms[penalty.smooth].predictor]
            tried = {
                "lambda": lambdas,
                "criterion": path[criterion],
                "converged": path["converged"],
            }
            tables.append(
                pd.DataFrame(tried).assign(
                    transition=transition,
                    term=penalty.name[len(transition) + 1 :],
                    chosen=lambdas == results.smoothing[penalty.name],
                )
            )
    return draw_smoothing_path(pd.concat(tables), criterion, ax, fig)


def plot_hazard_ratios(
    results: _Fit,
    *,
    by: str = "covariate",
    alpha: float = 0.05,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw a forest plot of `hazard_ratios`, in groups.

    Parameters
    ----------
    results : MultiStateMarkovResults
        A fit with covariates, or pooled fits.
    by : {"covariate", "transition"}
        What the groups are.
    alpha : float
        One minus the coverage of the intervals.
    ax, fig : optional
        Where to draw.

    Returns
    -------
    Figure
    """
    spec, table = results._spec, results.hazard_ratios(alpha)
    if table.empty:
        raise SpecificationError("This fit has no covariate, and so no hazard ratio to draw.")
    require_choice(by, ("covariate", "transition"), "by")
    rows = ratio_labels(spec, list(table.index), by == "transition")
    values = table.loc[rows.index, ["hazard_ratio", "lower", "upper"]].T
    axis = f"Hazard ratio{spec.captions.between}, with {100 * (1 - alpha):g}% interval"
    return forest(list(rows["label"]), values, axis, ax, fig, True, list(rows["group"]))


def plot_occupancy(
    probabilities: Estimate, *, ax: Axes | None = None, fig: Figure | None = None
) -> Figure:
    """Stack the probabilities of the states over time, for each starting state.

    Parameters
    ----------
    probabilities : Estimate
        From `transition_probabilities`, at several times. Use its ``select(from_=...)``
        for one starting state.
    ax, fig : optional
        Axes for a single panel, or a figure to add panels to.

    Returns
    -------
    Figure
    """
    values = probabilities._values
    return draw_occupancy(values.tidy(), values.time_name, values.captions.state, ax, fig)


def plot_states(
    fitted: MultiStateMarkov | MultiStateMarkovResults,
    labels: str = "counts",
    *,
    time: float | None = None,
    exog: Any = None,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the states, and an arrow for each transition.

    Parameters
    ----------
    fitted : model or results
        Rates need results.
    labels : {"counts", "rates"}
        Mark each arrow with the intervals seen to go from its start to its end, or with
        its fitted hazard. Where states are hidden, the counts are of records and the hazards
        are between true states, and the figure says so.
    time, exog : optional
        Where rates are taken, as for `intensities`.
    ax, fig : optional
        Where to draw.

    Returns
    -------
    Figure
    """
    require_choice(labels, ("counts", "rates"), "labels")
    graph = fitted._spec.graph
    captions = fitted._spec.captions
    if labels == "counts":
        counts = fitted._counts.pairs[graph.source, graph.target]
        caption = captions.counts if counts.any() else captions.no_counts
        marks = [amount(n) if counts.any() else captions.zero for n in counts]
    else:
        caption = captions.rates
        rates = np.empty(0)
        if isinstance(fitted, MultiStateMarkovResults):
            rates = fitted.intensities(time, exog, draws=0).matrix().to_numpy()
        if len(rates) != len(graph.states):
            raise SpecificationError("Rates need the results of a fit, one time and one profile.")
        shown = rates[graph.source, graph.target]
        marks = [f"{q:.2g}" if q > 1e-6 * shown.max() else "0" for q in shown]
    states = pd.DataFrame({"state": pd.Series(graph.states, dtype=object), "living": graph.living})
    moves = pd.DataFrame({"source": graph.source, "target": graph.target, "mark": marks})
    return draw_states(states, moves, caption, ax, fig)


def plot_trajectories(
    fitted: MultiStateMarkov | MultiStateMarkovResults,
    subjects: Any = 12,
    *,
    rng: Any = 0,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the recorded states of some subjects, one subject to a line.

    Parameters
    ----------
    fitted : model or results
        It must still have its data.
    subjects : int or list
        How many to pick at random, or their ids.
    rng : int or Generator
        The seed of that choice.
    ax, fig : optional
        Where to draw.

    Returns
    -------
    Figure
    """
    panel, codes = fitted._problem.panel, fitted._spec.codes
    chosen = _chosen_subjects(panel, subjects, rng)
    line = np.full(len(panel.ids), -1)
    line[pd.unique(chosen)] = np.arange(len(set(chosen)))
    rows = np.flatnonzero((line[panel.subject] >= 0) & ~panel.blank)
    subject, code = panel.subject[rows], panel.code[rows]
    table = pd.DataFrame({"line": line[subject], "subject": panel.ids[subject], "code": code})
    table = table.assign(
        time=panel.time[rows],
        label=np.array(codes.labels, dtype=object)[code],
        known=codes.known[code],
        absorbing=codes.absorbing[code],
    )
    roles = fitted._spec.roles
    legend = f"{roles.state or 'State'}{fitted._spec.captions.legend}"
    return draw_trajectories(table, (roles.time, roles.subject, legend), ax, fig)


def _chosen_subjects(panel: Panel, subjects: Any, rng: Any) -> Ints:
    if isinstance(subjects, int | np.integer):
        require_count(subjects, 1, "subjects")
        chosen = np.random.default_rng(rng).permutation(len(panel.ids))[:subjects]
        return chosen[np.argsort(panel.time[panel.firsts[chosen]], kind="stable")]
    require_short(subjects, "subjects")
    chosen = panel.ids.get_indexer(as_list(subjects))
    if (chosen < 0).any():
        raise unknown("subject", as_list(subjects)[chosen.argmin()], panel.ids[:1000], "`subjects`")
    return chosen


def plot_decoding(
    results: MultiStateMarkovResults,
    subjects: Any = 4,
    *,
    outcome: str | None = None,
    rng: Any = 0,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw some subjects' recorded states against their decoded states, a panel for each.

    Parameters
    ----------
    results : MultiStateMarkovResults
        It must still have its data.
    subjects, rng, ax, fig
        See `plot_trajectories`. Give one id as a list.
    outcome : str, optional
        The outcome to draw on a second axis. By default, the first.

    Returns
    -------
    Figure
    """
    spec, panel = results._spec, results._problem.panel
    chosen, outcomes = (
        pd.unique(_chosen_subjects(panel, subjects, rng)),
        [one.name for one in spec.observation.outcomes],
    )
    if len(chosen) > _MOST_DECODED:
        raise SpecificationError(
            f"Draw up to {_MOST_DECODED} subjects. A number is a count: give ids as a list."
        )
    rows = np.concatenate([np.flatnonzero(panel.subject == subject) for subject in chosen])
    rows = rows[~panel.blank[rows]]
    found = decode_panel(spec, panel, results._fit.params)
    warn_of_cut_search(panel, found, rows)
    table = pd.DataFrame(np.add.reduceat(found.smoothed[rows], spec.graph.entry, axis=1))
    table = table.assign(
        subject=panel.ids[panel.subject[rows]],
        time=panel.time[rows],
        path=found.path[rows],
        recorded=panel.state[rows],
    )
    if outcome is None:
        outcome = next(iter(outcomes), None)
    if outcome is not None:
        require_choice(outcome, outcomes, "outcome")
        table["outcome"] = panel.emission_columns[outcome][rows]
    names = spec.roles.time, spec.roles.subject, outcome
    rising = (
        outcome is not None
        and pd.Series(panel.emission_columns[outcome]).cov(pd.Series(found.path)) > 0
    )
    return draw_decoding(table, list(spec.graph.states), names, rising, ax, fig)
