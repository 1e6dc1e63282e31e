"""Figures of a model or its results.

Each takes ``ax`` or ``fig``, returns the figure, and never shows it. Predictions and
checks of fit draw themselves, with their ``plot`` method.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from operator import methodcaller
from typing import Any, Literal

import numpy as np
import pandas as pd

from statsmodels_msm._hazard_curves import Fit, curves, hazard_curves, over_rug, single
from statsmodels_msm._messages import amount, require_choice, require_level
from statsmodels_msm.diagnosis.support import move_arguments
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.options import find_smooths
from statsmodels_msm.model import MultiStateMarkov
from statsmodels_msm.plots.arguments import Axes, Figure, described
from statsmodels_msm.plots.canvas import Canvas, in_unit
from statsmodels_msm.plots.estimates import draw_occupancy
from statsmodels_msm.plots.hazards import draw_hazards, draw_smoothing_path, draw_smooths
from statsmodels_msm.plots.states import draw_decoding, draw_states, draw_trajectories
from statsmodels_msm.pooled import PooledResults
from statsmodels_msm.prediction.estimate import Estimate, Labels
from statsmodels_msm.prediction.hazards import stay_hazard, usual_stay
from statsmodels_msm.prediction.options import Exog, Frailty, Numbers, Options
from statsmodels_msm.reporting import figures
from statsmodels_msm.reporting.coefficients import ratio_labels
from statsmodels_msm.results import MultiStateMarkovResults
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.specification import Captions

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


def _captions(fits: Iterable[Fit]) -> Captions:
    """Say all that any of the fits needs to be said."""
    return Captions(*map(max, zip(*(one._spec.captions for one in fits), strict=True)))


@described
def plot_hazards(
    fits: Fit | Mapping[Any, Fit],
    exog: Exog = None,
    *,
    time: Numbers | None = None,
    start: float | None = None,
    stayed: float | None = None,
    transitions: Labels = None,
    log: bool = True,
    alpha: float = 0.05,
    background: bool = True,
    frailty: Frailty | None = None,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw each transition's hazard over time, with a pointwise band.

    A rug marks the moves that the first fit's rows show, in the middle of their intervals unless
    exactly timed. The axis is set by the estimates there, and a band may run beyond it.

    Parameters
    ----------
    time : array_like, optional
        By default, the range of the first fit's data.
    start : float, optional
        A hazard that uses the stay clock is drawn against the time in its state, for a stay that
        begins then. By default, when the data do.
    stayed : float, optional
        Draw such hazards against `time` instead, for those who have been so long in the state.
    transitions : list, optional
        Those to draw. By default, all.
    background : bool
        False draws the excess hazard alone, where a fit has a background.
    frailty : float or "posterior", optional
        As for `intensities`. By default, hazards are marginal.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    spec = single(next(iter(named.values())))._spec
    graph = spec.graph
    keys = graph.names if transitions is None else as_list(transitions)
    names = [graph.names[at] for key in keys for at in graph.find_transitions(key, "`transitions`")]
    # A log hazard is linear in the parameters, so the delta method is exact, bar a background.
    known = any(single(one)._spec.graph.background for one in named.values())
    options: Options = {"alpha": alpha, "background": background, "frailty": frailty}
    options["method"] = "simulation" if known and background else "delta"
    table, events = hazard_curves(named, names, exog, options, time, start, stayed)
    captions = _captions(named.values())
    axis = f"Hazard{captions.between}{captions.on_entry}"
    if known:
        axis += ", with the background" if background else ", less the background"
    axes = over_rug(spec.design.time, spec, events.values()), axis
    return draw_hazards(table, events, *axes, log, Canvas(ax, fig))


@described
def plot_stay_hazard(
    fits: Fit | Mapping[Any, Fit],
    exog: Exog = None,
    *,
    start: float | None = None,
    horizon: float | None = None,
    states: Labels = None,
    log: bool = False,
    alpha: float = 0.05,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the hazard of leaving each state against the time spent in it, with its band.

    Parameters
    ----------
    start : float, optional
        When the stay begins. May be left out if hazards depend on no clock but the stay's.
    horizon : float, optional
        The longest stay to draw. By default, as long as one in ten last, within the data's span.
    states : label or list of labels, optional
        By default those with phases or, if there are none, every living state.
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    first = max(map(single, named.values()), key=lambda results: sum(results._spec.graph.phases))
    spec = first._spec
    context = first._context({"draws": 0})
    designs = (single(one)._spec.unobserved.design for one in named.values())
    if start is None and all(design.homogeneous for design in designs):
        start = spec.span[0]
    chosen = spec.graph.find_states(spec.sojourn_states if states is None else states, "`states`")
    options = Options(alpha=alpha, method="delta")
    tables = []
    for state in spec.graph.labels(np.array(chosen)):
        longest = horizon or usual_stay(context, state, start, exog)
        make = partial(stay_hazard, state=state, start=start, longest=longest, exog=exog)
        for table in curves(named, methodcaller("_predict", options, make)):
            tables.append(table.drop(columns=["from", "to"]).assign(transition=f"State {state}"))
    axis = f"Time in the {_captions(named.values()).state}"
    names = in_unit(axis, spec.roles.time_unit or spec.design.time), "Hazard of leaving"
    return draw_hazards(pd.concat(tables), {}, *names, log, Canvas(ax, fig))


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


@described
def plot_smooth(
    results: MultiStateMarkovResults,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw a smooth's partial effect on the log hazard, with a pointwise band.

    A rug marks the moves, or prompted visits. A tensor is drawn as contours, left blank far from
    the data; and random effects as points with intervals, in order of size.
    """
    require_level(alpha)
    chosen = _chosen_smooths(results, term)
    spec = results._spec
    panels = results.model._open_panels
    events = []
    tables = []
    for j in chosen:
        curve = spec.smooth_bases[j].kind == "curve"
        moves = panels.roughly(move_arguments, spec, j) if panels and curve else ()
        table = figures.smooth_table(spec, results._fit, j, alpha, moves)
        tables.append(table.assign(argument=over_rug(table["argument"].iloc[0], spec, moves)))
        events.append(moves)
    return draw_smooths(pd.concat(tables), events, Canvas(ax, fig))


@described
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
    """
    chosen = _chosen_smooths(results, term)
    path = results.smoothing_path
    criterion = "reml" if "reml" in path.columns else "aic"
    table = figures.lambda_table(results._spec, chosen, path, criterion, results.smoothing)
    return draw_smoothing_path(table, criterion, Canvas(ax, fig))


@described
def plot_hazard_ratios(
    results: Fit,
    *,
    by: Literal["covariate", "transition"] = "covariate",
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
    """
    spec = results._spec
    table = results.hazard_ratios(alpha)
    if table.empty:
        raise SpecificationError("This fit has no covariate, and so no hazard ratio to draw.")
    require_choice(by, ("covariate", "transition"), "by")
    rows = ratio_labels(spec, list(table.index), by == "transition")
    values = table.loc[rows.index, ["hazard_ratio", "lower", "upper"]].T
    axis = f"Hazard ratio{spec.captions.between}, with {100 * (1 - alpha):g}% interval"
    return Canvas(ax, fig).forest(list(rows["label"]), values, axis, True, list(rows["group"]))


@described
def plot_occupancy(
    probabilities: Estimate, *, ax: Axes | None = None, fig: Figure | None = None
) -> Figure:
    """Stack the probabilities of the states over time, for each starting state.

    Parameters
    ----------
    probabilities : Estimate
        From `transition_probabilities`, at several times. Use its ``select(from_=...)``
        for one starting state.
    """
    values = probabilities._values
    return draw_occupancy(values.tidy(), values.time_name, values.captions.state, Canvas(ax, fig))


@described
def plot_states(
    fitted: MultiStateMarkov | MultiStateMarkovResults,
    labels: Literal["counts", "rates"] = "counts",
    *,
    time: float | None = None,
    stayed: float | None = None,
    exog: Exog = None,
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
    time : float, optional
        When rates are taken, as for `intensities`.
    stayed : float, optional
        After how long in each state, if the model has a stay clock.
    exog : dict, optional
        For whom.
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
            rates = fitted.intensities(time, exog, draws=0, stayed=stayed).matrix().to_numpy()
        if len(rates) != len(graph.states):
            raise SpecificationError("Rates need the results of a fit, one time and one profile.")
        shown = rates[graph.source, graph.target]
        marks = [f"{q:.2g}" if q > 1e-6 * shown.max() else "0" for q in shown]
    states = pd.DataFrame({"state": pd.Series(graph.states, dtype=object), "living": graph.living})
    moves = pd.DataFrame({"source": graph.source, "target": graph.target, "mark": marks})
    return draw_states(states, moves, caption, Canvas(ax, fig))


@described
def plot_trajectories(
    fitted: MultiStateMarkov | MultiStateMarkovResults,
    subjects: int | Iterable[Hashable] = 12,
    *,
    rng: int | np.random.Generator | None = 0,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw the recorded states of some subjects, one subject to a line.

    Parameters
    ----------
    fitted : model or results
        It must still have its data.
    """
    panel = fitted._problem.panels.whole("plot_trajectories()")
    table = figures.trajectory_table(panel, figures.chosen_subjects(panel, subjects, rng))
    roles = fitted._spec.roles
    legend = f"{roles.state or 'State'}{fitted._spec.captions.legend}"
    return draw_trajectories(table, (roles.time, roles.subject, legend), Canvas(ax, fig))


@described
def plot_decoding(
    results: MultiStateMarkovResults,
    subjects: int | Iterable[Hashable] = 4,
    *,
    outcome: str | None = None,
    rng: int | np.random.Generator | None = 0,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw some subjects' recorded states against their decoded states, a panel for each.

    Parameters
    ----------
    results : MultiStateMarkovResults
        It must still have its data.
    outcome : str, optional
        The outcome to draw on a second axis. By default, the first.
    """
    spec = results._spec
    panel = results._problem.panels.whole("plot_decoding()")
    chosen = figures.chosen_subjects(panel, subjects, rng)
    outcomes = [one.name for one in spec.observation.outcomes]
    if outcome is None:
        outcome = next(iter(outcomes), None)
    else:
        require_choice(outcome, outcomes, "outcome")
    table, rising = figures.decoding_table(spec, panel, results._fit.params, chosen, outcome)
    names = spec.roles.time, spec.roles.subject, outcome
    return draw_decoding(table, list(spec.graph.states), names, rising, Canvas(ax, fig))
