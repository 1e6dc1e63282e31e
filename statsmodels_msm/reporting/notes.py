"""The sentences under a summary, two of which are also warnings."""

from collections.abc import Callable, Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm._messages import amount, listing, warn
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.diagnosis.other_errors import FAR_APART
from statsmodels_msm.diagnosis.sampling import sampling_notes
from statsmodels_msm.exceptions import IdentificationWarning
from statsmodels_msm.fitting.output import NO_EXCESS, ON_A_FINER_GRID, UNBOUNDED, FitOutput
from statsmodels_msm.inference.fitted import FittedModel
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.on_mesh import MESH_TOLERANCE
from statsmodels_msm.optimisation.smoothing import ROUGHEST
from statsmodels_msm.reporting.coefficients import power_notes
from statsmodels_msm.reporting.survey import design_notes
from statsmodels_msm.specification.schemes import ENTRY, EXACT, PANEL, PROMPTED
from statsmodels_msm.specification.specification import Specification

_FEW_MOVES = 2  # for each level, below which its likelihood is far from normal
_AMPLE = 500  # iterations: an unidentified fit that needs more is on its way to infinity


def warn_of_optimum(spec: Specification, fit: FitOutput) -> None:
    """Warn if a fit did not converge, or left parameters unidentified."""
    if not fit.converged:
        notes = [_convergence_note(spec, fit)]
        if fit.findings and not _unbounded_note(fit):
            notes.append(_identification_note(spec, fit))
        warn(" ".join(notes), ConvergenceWarning)
    elif fit.findings:
        warn(_identification_note(spec, fit), IdentificationWarning)


def _unbounded_note(fit: FitOutput) -> str:
    """Say why the likelihood has no maximum, if it has none."""
    causes = (f"{one.evidence} {one.advice}" for one in fit.findings if one.problem in UNBOUNDED)
    return next(causes, "")


def _convergence_note(spec: Specification, fit: FitOutput) -> str:
    if cause := _unbounded_note(fit):
        return f"The fit did not converge. {cause}"
    inexact = fit.mesh_error >= MESH_TOLERANCE and fit.iterations < fit.maxiter
    if inexact and spec.design.frailty:
        return (
            f"The fit did not converge: a finer integral over {spec.design.frailty.term} or over "
            f"time still moves the log-likelihood by {fit.mesh_error:.2g}. If a loading is vast, "
            "share it or give it a prior. For levels with thousands of moves, use random()."
        )
    if inexact:
        return (
            "The fit did not converge: halving the steps of the continuous grid still moves "
            f"the log-likelihood by {fit.mesh_error:.2g}. Simplify the terms in time, "
            "and remove any effect of time that is unidentified."
        )
    cut_short = fit.iterations >= fit.maxiter and (fit.maxiter < _AMPLE or not fit.findings)
    remedy = "Raise `maxiter`" if cut_short else "Simplify the model"
    if fit.method != "scoring":
        remedy = 'Try method="scoring"'
    return (
        f"The fit did not converge in {fit.iterations} iterations, so these are not the "
        f"maximum-likelihood estimates. {remedy}."
    )


def _identification_note(spec: Specification, fit: FitOutput) -> str:
    names = spec.design.shown_names(fit.undetermined)
    notes = [
        f"The data do not identify {listing(names, 30, quote=False)}: on a "
        "boundary or in a flat direction, with no standard error. Other errors hold these "
        "fixed. See diagnose()."
    ]
    if fit.converged:
        notes.append(_unbounded_note(fit))
    if any(one.problem == NO_EXCESS for one in fit.findings):
        notes.append("An excess goes to zero, as is common. Its transition keeps the background.")
    if any(ON_A_FINER_GRID in one.advice for one in fit.findings):
        notes.append(f"The grid may be the cause. {ON_A_FINER_GRID}")
    return " ".join(filter(None, notes))


def all_notes(fitted: FittedModel, observed: Floats | None, on_grid: str) -> Iterator[str]:
    """Yield every note, the gravest first. `observed` holds the "oim" errors of an "opg" fit."""
    spec = fitted.spec
    counts = fitted.counts
    fit = fitted.fit
    if not fit.converged:
        yield _convergence_note(spec, fit)
    if fit.findings:
        yield _identification_note(spec, fit)
    yield from counts.notes
    yield from fit.notes
    yield from filter(None, [on_grid])
    if background := spec.design.background:
        yield (
            f"A background hazard, by {background.described}, is added to "
            f"{listing(spec.graph.excess_names, 20, quote=False)}. Their coefficients and hazard "
            "ratios are of the excess over it. The log-likelihood includes it."
        )
    yield from _hidden(spec, counts)
    yield from _stay_clock(spec)
    yield from _frailty(spec)
    yield from _counted_events(spec, counts.schemes[:, PROMPTED].sum() / fit.weight_scale)
    if observed is not None:
        yield from other_errors(spec, fit, observed)
    yield from power_notes(spec, fit)
    yield from _roughness(spec, fit)
    yield from few_moves(fitted)
    yield from design_notes(spec, fit) if fit.by_design else sampling_notes(counts, fit)
    yield from _observation(spec, counts.schemes / fit.weight_scale)
    if not np.isclose(counts.schemes.sum() / fit.weight_scale, counts.intervals):
        yield "The counts of observations in these notes are weighted."
    report = dict(counts.report)
    given = report.pop("rows given", 0)
    used = report.pop("rows used", 0)
    if changes := [f"{why}: {count:,}" for why, count in report.items() if count]:
        yield f"Of {given:,} rows, {used:,} are used ({'; '.join(changes)})."
    borrowed = [text for factor in spec.design.factors for text in factor.expression.borrowed]
    if borrowed:
        yield f"Values taken from variables, not columns: {', '.join(dict.fromkeys(borrowed))}."


def few_moves(fitted: FittedModel, estimated: bool = False) -> Iterator[str]:
    """Name the random terms with too few moves a level, or only those whose sd is `estimated`."""
    chosen_by = fitted.fit.smoothing.chosen_by
    for j, (name, each) in zip(
        fitted.spec.variances, fitted.moves_by_level().items(), strict=False
    ):
        if each < _FEW_MOVES and not (estimated and chosen_by[j] == "fixed"):
            yield (
                f"{name} has {each:.2g} observed moves for each level. With so few, Laplace's "
                "approximation biases the sd, and shrinks the other coefficients. For subjects or "
                "small groups, write frailty() in place of random()."
            )


def warn_of_few_moves(spec: Specification, fitted: Callable[[], FittedModel]) -> None:
    """Warn of those whose sd is estimated. Without a random term, no rows need be counted."""
    if len(spec.curves) < len(spec.smooth_terms):
        for note in few_moves(fitted(), estimated=True):
            warn(note)


def other_errors(spec: Specification, fit: FitOutput, observed: Floats) -> Iterator[str]:
    """Say so if the default standard errors are far from these."""
    with np.errstate(all="ignore"):
        compared = (observed > 0) & (spec.parameters.effect < 0)
        ratio = np.where(compared, fit.conditional_errors / observed, np.nan)
        gap = np.nan_to_num(np.abs(np.log(ratio)))
    far = gap > np.log(FAR_APART)
    worst = gap.argmax()
    if far.any():
        names = spec.design.shown_names(far)
        (name,) = spec.design.shown_names(np.arange(len(gap)) == worst)
        others = f", and {len(names) - 1} more differ much too" if len(names) > 1 else ""
        yield (
            f'The default ("opg") standard error of {name} is {ratio[worst]:.2g} times that from '
            f"the observed information{others}. The model may be wrong, or the events few. Refit "
            'with cov_type="oim", or with "robust" if the model is in doubt.'
        )


def _hidden(spec: Specification, counts: PanelCounts) -> Iterator[str]:
    """Say what is assumed of hidden states and phases."""
    for submodel in spec.observation.submodels:
        yield from submodel.notes
    if len(spec.design.columns) > spec.design.width:
        yield "The table of hidden states is at the means of the covariates."
    yield from spec.observation.first_state_notes()
    exact = counts.schemes[spec.codes.fallible, EXACT].sum()
    if timed := exact if counts.doubtful is None else counts.doubtful:
        yield (
            f"Under misclassification, an exactly timed row ({amount(timed)} here) may or may not "
            "be a move. Its likelihood then adds a density to a probability, as in R's msm, and "
            "the estimates depend on the unit of time. Mark such rows, and those before them, in "
            "`true_state`."
        )
    counted = zip(spec.graph.states, np.bincount(spec.graph.reported), strict=True)
    if phased := [f"{state} ({count})" for state, count in counted if count > 1]:
        yield (
            f"States with phases: {listing(phased, 20, quote=False)}. Every entry to one, and a "
            "subject's first row in it, is in phase 1. That is wrong for a stay that began before "
            "the study."
        )


def _stay_clock(spec: Specification) -> Iterator[str]:
    if stay := spec.design.stay:
        states = listing(spec.graph.labels(spec.design.stay_states), 20, quote=False)
        first = "A subject's first row is taken as the entry to its state."
        if spec.roles.stay_first is not None:
            first = f"At a subject's first row it is {spec.roles.stay_first}."
        yield f"{stay} is the time since entry to the state being left ({states}). {first}"


def _frailty(spec: Specification) -> Iterator[str]:
    if frailty := spec.design.frailty:
        yield (
            f"{frailty.term} is a loading times z, with one z for each {frailty.group}. z is "
            "standard normal at each subject's first row, whatever its time and state. "
            "Coefficients and hazard ratios hold at a given z; the log-likelihood and predictions "
            "are marginal. Wald's test of no frailty would fail: see the interval of its sd."
        )


def _counted_events(spec: Specification, prompted: float) -> Iterator[str]:
    graph = spec.graph
    if graph.dated:
        dated = listing(graph.dated_names, 20, quote=False)
        yield f"Every move {dated} is taken to be in the table, at its time."
    if graph.prompting:
        yield (
            "visit|state is the log rate of the visits that subjects prompt in that state "
            f"({amount(prompted)} seen). Every one is taken to be in the table. The "
            "log-likelihood includes their times."
        )


def _roughness(spec: Specification, fit: FitOutput) -> Iterator[str]:
    lowest = np.isclose(fit.smoothing.lambdas, spec.lambda_scales * 10**ROUGHEST, atol=0)
    advice = {
        "aic": 'Look at the curve: if it is erratic where data are thin, try smoothing="reml".',
        "reml": 'The basis may be too coarse: try knots="quantile", or a larger `k`.',
    }
    for criterion, remedy in advice.items():
        chosen = lowest & (np.array(fit.smoothing.chosen_by, dtype=str) == criterion)
        if names := [spec.lambda_names[at] for at in spec.curve_lambdas if chosen[at]]:
            which = listing(names, quote=False)
            yield f"{criterion.upper()} chose the smallest lambda for {which}. {remedy}"


def _observation(spec: Specification, schemes: Floats) -> Iterator[str]:
    codes = spec.codes
    graph = spec.graph
    for state in np.flatnonzero(~codes.lasting):
        timed = schemes[state, [EXACT, ENTRY]].sum()
        between = schemes[state, PANEL]
        undated = amount(between)
        if (state in codes.deaths or timed) and not between:
            how = f"entered at exactly known times ({amount(timed)} seen)"
        elif timed:
            how = f"{amount(timed)} entries at exact times, and {undated} interval-censored"
        else:
            how = f"entry is interval-censored ({undated} seen). For exact times, use `death`"
        yield f"State {graph.states[state]} is absorbing: {how}."
    # With no state column, the last code is our own, for rows that record nothing.
    k_codes = len(codes.labels) - 1 if spec.roles.state is None else len(codes.labels)
    for code in range(len(graph.states), k_codes):
        meaning = listing(graph.labels(codes.masks[code]), 20, quote=False)
        seen = schemes[code].sum()
        yield f"Code {codes.labels[code]} is censored, to one of {meaning} ({amount(seen)} seen)."
    exact, entries = schemes[~codes.absorbing][:, [EXACT, ENTRY]].sum(axis=0)
    kind = "any state" if graph.living.all() else "a living state"
    if exact:
        yield f"Intervals observed throughout, ending in {kind}: {amount(exact)}."
    if entries:
        yield f"Exactly timed entries to {kind}: {amount(entries)}."
