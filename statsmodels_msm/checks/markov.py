"""A likelihood-ratio check of whether the state before the last one matters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm._messages import require_level, shown, warn
from statsmodels_msm.checks.check import Check
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.fit import fit_panel
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.options import Plan, SmoothingPlan
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.design_effects import rao_scott_test
from statsmodels_msm.inference.wald import critical_value
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.surveys import sampling_of
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, as_counts
from statsmodels_msm.plots.checks import draw_markov
from statsmodels_msm.specification.extending import with_covariate
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.schemes import is_watched
from statsmodels_msm.specification.specification import Specification

_LEAST_INTERVALS = 20  # on each side of a comparison: with fewer, a ratio is seldom identified


def check_markov(problem: PanelProblem, fitted: FitOutput, alpha: float) -> Check:
    """Refit with indicators of the state at the visit before, and compare."""
    require_level(alpha)
    spec = problem.spec
    graph = spec.graph
    refusal = SpecificationError(
        "check_markov() needs the state at the visit before, and here it is hidden: earlier "
        "records matter even if the process is Markov. Compare a fit with `phases` by AIC."
    )
    spec.require_known_states(refusal)
    design = spec.design
    copies = problem.sampling.by_partition(attrgetter("copies"))
    counts, weights = problem.panels.total(_count_histories, copies)
    rows: list[tuple[int, object, float]] = []
    marks = {}
    for transition, before in _contrasts(graph, counts, weights > 0):
        name = f" history {len(rows)}"
        design = with_covariate(design, name, transition)
        marks[name] = graph.source[transition], before
        labels = graph.labels(np.flatnonzero(before))
        previous = labels[0] if len(labels) == 1 else "another state"
        rows.append((transition, previous, float(weights[graph.source[transition]] @ before)))
    if not rows:
        raise DataError(
            f"The Markov check needs {_LEAST_INTERVALS} intervals that follow a change of state, "
            "and as many from that state which do not. These data have too few."
        )
    wider = replace(spec, design=design, parameters=spec.parameters.extended(len(rows)))
    start = np.append(fitted.params, np.zeros(len(rows)))
    plan = Plan(SmoothingPlan.fixed(fitted.smoothing.lambdas), start=start, prior=fitted.prior)
    panels = problem.panels.changed(partial(_with_histories, marks), wider)
    refitted = PanelProblem(wider, panels)
    if fitted.by_design:
        refitted = refitted.under(sampling_of(panels))
        plan = replace(plan, cov_type=fitted.cov_type)
    found = fit_panel(refitted, plan)[0]
    if not found.converged:
        warn("The refit with the previous state did not converge.", ConvergenceWarning)

    added = slice(len(fitted.params), None)
    design_effect = 1.0 if found.by_design else problem.sampling.design_effect
    error = found.errors[added] * np.sqrt(design_effect)
    reach = critical_value(alpha, found.t_df) * error
    table = pd.DataFrame(rows, columns=["transition", "previous", "intervals"])
    table["transition"] = [graph.names[row[0]] for row in rows]
    table["intervals"] = as_counts(table["intervals"].to_numpy())
    with np.errstate(over="ignore"):
        for name, shift in {"hazard_ratio": 0, "lower": -reach, "upper": reach}.items():
            table[name] = np.exp(found.params[added] + shift)
    statistic = max(2 * (found.llf_penalized - fitted.llf_penalized), 0.0) / design_effect
    notes = [
        f"A likelihood-ratio test on {len(rows)} degrees of freedom. Each ratio compares subjects "
        "who were in `previous` at the observation before with the others in the same state."
    ]
    if spec.design.stay:
        notes.append(
            f"Hazards already depend on {spec.design.stay}, the time in the state. So this tests "
            "the semi-Markov assumption: that the state before adds nothing to that."
        )
    if found.by_design:
        statistic, pvalue = _under_design(statistic, wider, found, len(rows))
        notes.append("It is Rao and Scott's test, and the intervals allow for the design too.")
    else:
        pvalue = float(special.chdtrc(len(rows), statistic))
        notes += problem.sampling.independence_notes
    if found.undetermined[added].any():
        notes.append("A ratio without an interval is not identified.")
    if pvalue < alpha:
        worst = np.nan_to_num(np.abs(found.params[added]) / error).argmax()
        notes.append(_advice(spec, rows[worst][0]))
    title = "Semi-Markov assumption" if spec.design.stay else "Markov assumption"
    return Check(title, table, draw_markov, notes, statistic, pvalue)


def _under_design(
    ratio: float, spec: Specification, fit: FitOutput, count: int
) -> tuple[float, float]:
    """Test the last parameters. One that is unidentified takes the others' design effect."""
    rows = np.eye(len(fit.params))[-count:][~fit.undetermined[-count:]]
    return rao_scott_test(ratio, count, rows, spec, fit) if len(rows) else (np.nan, np.nan)


def _advice(spec: Specification, transition: int) -> str:
    """Say what to try for the transition that the past bears on most."""
    graph = spec.graph
    source = graph.source[transition]
    state = shown(graph.states[source])
    clock = spec.design.stay or "u"
    phases = f"phases={{{state}: {np.bincount(graph.reported)[source] + 1}}}"
    records = "Wrong records can look the same: see `misclassification`."
    if spec.design.stay_states[source]:
        return (
            f"Try a more flexible term in {clock} for {graph.names[transition]}, such as "
            f"pspline({clock}); or split state {state} by the state before it. {records}"
        )
    advice = f"The risk of leaving may depend on how long a stay has lasted: try {phases}."
    if not graph.phased[source]:
        advice += (
            " If moves are exactly timed, or the state is entered only once, prefer "
            f'stay="{clock}" with weibull({clock}) in {graph.names[transition]}.'
        )
    return f"{advice} {records}"


def _states_before(panel: Panel) -> tuple[Ints, Bools]:
    """Return the state at the observation before each row, or -1; and mark rows inside a stay."""
    state = panel.state
    before = np.where(np.roll(panel.opens, 1), np.roll(state, 1), -1)
    # A row inside a watched stay is no new observation: what came before the stay counts.
    inside = is_watched(panel.scheme) & (before == state) & (state >= 0)
    return before[np.maximum.accumulate(np.where(inside, 0, np.arange(len(state))))], inside


def _count_histories(panel: Panel, copies: Floats) -> Floats:
    """Count observations and weigh intervals, by their state and the one before, or lastly none."""
    size = len(panel.codes.graph.states)
    before, inside = _states_before(panel)
    rows = np.flatnonzero(panel.opens & (panel.state >= 0))
    cell = panel.state[rows] * (size + 1) + before[rows] % (size + 1)
    amounts = np.where(inside, 0, copies[panel.subject]), panel.weights_at(np.arange(len(before)))
    totals = [np.bincount(cell, own[rows], size * (size + 1)) for own in amounts]
    return np.reshape(totals, (2, size, size + 1)).astype(float)


def _contrasts(graph: Graph, counts: Floats, seen: Bools) -> Iterator[tuple[int, Bools]]:
    """For each transition, mark its target among the states before, and then the others."""
    before = np.append(np.arange(len(graph.states)), -1)
    for transition, (source, target) in enumerate(zip(graph.source, graph.target, strict=True)):
        own = counts[source]
        arrived = seen[source] & (before >= 0) & (before != source)
        left = own.sum()
        others = arrived & (before != target)
        if others.any() and left - own @ arrived < _LEAST_INTERVALS:  # all came from somewhere
            others &= before == (own * others).argmax()
        for marked in (arrived & (before == target), others):
            if _LEAST_INTERVALS <= own @ marked <= left - _LEAST_INTERVALS:
                left -= own @ marked
                yield transition, marked


def _with_histories(marks: dict[str, tuple[int, Bools]], panel: Panel) -> Panel:
    """Add a column for each state and set of states before it."""
    before = _states_before(panel)[0]
    columns = {
        name: (panel.opens & (panel.state == state) & marked[before]).astype(float)
        for name, (state, marked) in marks.items()
    }
    return replace(panel, columns=panel.columns | columns)
