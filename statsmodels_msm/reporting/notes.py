"""The sentences under a summary, two of which are also warnings."""

from collections.abc import Iterator

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.fitting.meshing import MESH_TOLERANCE
from statsmodels_msm.fitting.record import FitRecord, PanelCounts
from statsmodels_msm.optimisation.smoothing import ROUGHEST
from statsmodels_msm.specification.options import ENTRY, EXACT, PANEL
from statsmodels_msm.specification.specification import Specification

_FEW_CLUSTERS = 30


def convergence_note(fit: FitRecord) -> str:
    """Say that a fit did not converge, and what to try."""
    if fit.mesh_error >= MESH_TOLERANCE and fit.iterations < fit.maxiter:
        return (
            "The fit did not converge: halving the steps of the continuous grid still moves "
            f"the log-likelihood by {fit.mesh_error:.2g}. Write jumps in time with piecewise(), "
            "and remove any effect of time that is unidentified."
        )
    remedy = "Raise `maxiter`" if fit.iterations >= fit.maxiter else "Simplify the model"
    if fit.method != "scoring":
        remedy = 'Try method="scoring"'
    return (
        f"The fit did not converge in {fit.iterations} iterations, so these are not the "
        f"maximum-likelihood estimates. {remedy}."
    )


def identification_note(spec: Specification, fit: FitRecord) -> str:
    """Name the unidentified parameters."""
    names = spec.design.shown_names(fit.undetermined)
    return (
        f"The data do not identify {listing(names, 30, quote=False)}: on a "
        "boundary or in a flat direction, with no standard error. Other errors hold these "
        "fixed. See diagnose()."
    )


def all_notes(spec: Specification, counts: PanelCounts, fit: FitRecord) -> Iterator[str]:
    """Yield every note, the gravest first."""
    if not fit.converged:
        yield convergence_note(fit)
    if fit.findings:
        yield identification_note(spec, fit)
    yield from fit.notes
    yield from _roughness(spec, fit)
    if not counts.whole_weights and fit.cov_type != "cluster":
        yield (
            "Weights are taken as counts of subjects. For sampling weights use "
            'cov_type="cluster", with the subject or the sampling unit as groups.'
        )
    if 0 < fit.clusters < _FEW_CLUSTERS:
        yield f"With only {fit.clusters} clusters, standard errors tend to be too small."
    yield from _observation(spec, counts)
    changes = [
        f"{why}: {n:,}"
        for why, n in counts.report.items()
        if n and why not in ("rows given", "rows used")
    ]
    if changes:
        given, used = counts.report["rows given"], counts.report["rows used"]
        yield f"Of {given:,} rows, {used:,} are used ({'; '.join(changes)})."
    borrowed = [text for factor in spec.design.factors for text in factor.expression.borrowed]
    if borrowed:
        yield f"Values taken from variables, not columns: {', '.join(dict.fromkeys(borrowed))}."


def _roughness(spec: Specification, fit: FitRecord) -> Iterator[str]:
    lowest = np.isclose(fit.smoothing.lambdas, spec.lambda_scales * 10**ROUGHEST, atol=0)
    names = [
        name
        for name, low, by in zip(spec.lambda_names, lowest, fit.smoothing.chosen_by, strict=True)
        if low and by == "aic"
    ]
    if names:
        yield (
            f"AIC chose the smallest lambda for {listing(names, quote=False)}. Look at the "
            'curve: if it is erratic where data are thin, try smoothing="reml".'
        )


def _observation(spec: Specification, counts: PanelCounts) -> Iterator[str]:
    codes, graph = spec.codes, spec.graph
    for state in np.flatnonzero(~graph.living):
        timed, between = counts.schemes[state, [EXACT, ENTRY]].sum(), counts.schemes[state, PANEL]
        if state in codes.deaths or (timed and not between):
            how = f"entered at exactly known times ({timed:,} seen)"
        elif timed:
            how = f"{timed:,} entries at exact times, and {between:,} interval-censored"
        else:
            how = f"entry is interval-censored ({between:,} seen). For exact times, use `death`"
        yield f"State {graph.states[state]} is absorbing: {how}."
    for code in range(len(graph.states), len(codes.labels)):
        meaning = listing(graph.labels(codes.masks[code]), 20, quote=False)
        seen = counts.schemes[code].sum()
        yield f"Code {codes.labels[code]} is censored, to one of {meaning} ({seen:,} seen)."
    exact, entries = counts.schemes[~codes.absorbing][:, [EXACT, ENTRY]].sum(axis=0)
    if exact:
        yield f"Intervals observed throughout, ending in a living state: {exact:,}."
    if entries:
        yield f"Exactly timed entries to a living state: {entries:,}."
