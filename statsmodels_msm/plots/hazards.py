"""Figures of the hazards: over time, a smooth's effect, its lambda, and their ratios."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from statsmodels_msm._messages import require_level
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.options import find_smooths
from statsmodels_msm.plots.canvas import (
    GREY,
    PALETTE,
    band,
    colour,
    dash,
    finish,
    forest,
    log_axis,
    panels,
    text,
    title,
)
from statsmodels_msm.specification.formulas import spline_argument
from statsmodels_msm.specification.graph import as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from statsmodels_msm.results import MultiStateMarkovResults


def plot_hazards(
    fits: MultiStateMarkovResults | Mapping[Any, MultiStateMarkovResults],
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

    Parameters
    ----------
    fits : results, or dict of results by name
        Several fits are overlaid.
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
    if time is None:  # a Weibull hazard has no value at 0
        time = np.linspace(*spec.span, 101)[bool(spec.timeline.singular) or len(named) > 1 :]
    curves = []
    for label, results in named.items():
        cells, own = results.intensities(time, exog, alpha=alpha)._cells, results._spec.graph
        moves = [own.find_transitions(name, f"the fit {label!r}")[0] for name in names]
        for p, profile in enumerate(cells.axes["profile"]):
            parts = [cells.statistics[part][p] for part in ("estimate", "lower", "upper")]
            tags = [label] * (len(named) > 1) + [profile] * (len(cells.axes["profile"]) > 1)
            curves.append(
                (
                    ", ".join(map(str, tags)),
                    np.array(parts)[..., own.source[moves], own.target[moves]],
                )
            )
    fig, axes = panels(len(names), ax, fig)
    for at, (panel, name) in enumerate(zip(axes, names, strict=True)):
        for series, (label, values) in enumerate(curves):
            middle, *limits = values[..., at]
            band(
                panel,
                time,
                middle,
                limits,
                colour(series),
                linestyle=dash(series),
                label=text(label),
            )
        _frame(panel, np.hstack([values[..., at] for _, values in curves]), log)
        title(panel, name)
    return finish(fig, axes, spec.design.time, "Hazard")


def _frame(panel: Axes, values: Any, log: bool) -> None:
    """Set limits that a band's widest end cannot stretch out of all proportion."""
    middle = np.maximum(values[0], 1e-12)
    low = max(np.nanmin(values), middle.min() / 30) / 1.2
    high = min(np.nanmax(np.append(values, 1e-12)), middle.max() * (30 if log else 3)) * 1.2
    panel.set(yscale="log" if log else "linear", ylim=(low if log else 0, high))
    if log:
        log_axis(panel.yaxis, low, high)


def _chosen_smooths(results: MultiStateMarkovResults, term: Any) -> list[int]:
    if not len(results.smoothing):
        raise SpecificationError("This fit has no pspline() term to draw.")
    if term is None:
        return list(range(len(results.smoothing)))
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

    Parameters
    ----------
    results : MultiStateMarkovResults
        A fit with splines.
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
    spec, fit, chosen = results._spec, results._fit, _chosen_smooths(results, term)
    fig, axes = panels(len(chosen), ax, fig)
    for panel, j in zip(axes, chosen, strict=True):
        smooth = spec.smooth_terms[j]
        params, basis = list(smooth.params), spec.smooth_bases[j]
        x = np.linspace(basis.lower, basis.upper, 200)
        effect = fit.params[params] @ basis(x)
        reach = special.ndtri(1 - alpha / 2) * np.linalg.norm(basis(x).T @ fit.root[params], axis=1)
        open_ = fit.undetermined[params].any()
        panel.axhline(0, color=GREY, linewidth=0.8)
        band(panel, x, effect, [] if open_ else [effect - reach, effect + reach], PALETTE[0])
        remark = "not identified" if open_ else f"edf {fit.smoothing.edf[j]:.1f}"
        title(panel, spec.graph.names[smooth.transition], f"{smooth.name}, {remark}")
        panel.set_xlabel(text(spline_argument(spec.design.factors[smooth.factors[0]])[0]))
    return finish(fig, axes, "", "Effect on the log hazard")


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
    chosen, path = _chosen_smooths(results, term), results.smoothing_path
    criterion = "reml" if "reml" in path.columns else "aic"
    fig, axes = panels(len(chosen), ax, fig)
    spec = results._spec
    for panel, j in zip(axes, chosen, strict=True):
        name, smooth = spec.smooth_names[j], spec.smooth_terms[j]
        best = path[path["converged"] & (path[name] > 0)].groupby(name)[criterion].min()
        x, picked = np.log10(best.index.to_numpy(float)), best.index == results.smoothing[name]
        panel.plot(x, best, "o-", color=PALETTE[0], markersize=4, label="PathRow")
        panel.plot(x[picked], best[picked], "D", color=PALETTE[1], label="Chosen")
        panel.ticklabel_format(axis="y", useOffset=False)
        title(panel, spec.graph.names[smooth.transition], smooth.name)
    return finish(fig, axes, "log10 lambda", criterion.upper())


def plot_hazard_ratios(
    results: MultiStateMarkovResults,
    *,
    alpha: float = 0.05,
    ax: Axes | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Draw a forest plot of `hazard_ratios`, grouped by covariate.

    Parameters
    ----------
    results : MultiStateMarkovResults
        A fit with covariates.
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
    rows: dict[str, dict[str, str]] = {}
    for name in table.index:
        at = spec.design.names.index(name)
        tied = [at] if spec.parameters.fixed[at] else spec.parameters.tied_to(at)
        transition = spec.graph.names[spec.design.transition[at]]
        column = name[len(transition) + 1 :]
        if spec.design.names[tied[0]] not in rows.get(column, {}):
            more = f" and {len(tied) - 1} more" if len(tied) > 1 else ""
            rows.setdefault(column, {})[name] = f"{column}: {transition}{more}"
    labels = {name: label for group in rows.values() for name, label in group.items()}
    values = table.loc[list(labels), ["hazard_ratio", "lower", "upper"]].T
    axis = f"Hazard ratio, with {100 * (1 - alpha):g}% interval"
    return forest(list(labels.values()), values, axis, ax, fig, ratios=True)
