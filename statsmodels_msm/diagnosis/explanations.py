"""Why the data leave open a parameter of a phase, a wrong record, a first state or an outcome."""

import numpy as np

from statsmodels_msm._messages import amount, listing
from statsmodels_msm.data.evaluation import design_at, emission_design
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.schemes import is_watched
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Explanation, OpenPredictor

_INSTANT = 10.0  # moves in a typical interval: visits cannot time so short a phase
_NEVER = 1e-3  # a share of all who leave a phase
_MOST_ROWS = 5000  # are plenty for a median
_LARGEST = 200  # of a log rate, so that nothing overflows


def _typical_rates(spec: Specification, panel: Panel, params: Floats) -> tuple[Floats, float]:
    """Return the expanded graph's median rates per typical interval, and its share of the span."""
    rows = panel.starts[:: len(panel.starts) // _MOST_ROWS + 1]
    start, end = panel.time[[rows, rows + 1]]
    logs = spec.design.table(params) @ design_at(panel, spec.design, rows, (start + end) / 2)
    rates = np.exp(np.median(logs, axis=1).clip(-_LARGEST, _LARGEST))
    length = float(np.median(end - start))
    return rates * length, length / float(np.ptp(spec.span))


def instant_phases(spec: Specification, panel: Panel, params: Floats) -> list[str]:
    """Name the phases that are far shorter than an interval, even if they look identified."""
    expanded = spec.graph.expanded
    phases = np.unique(expanded.source[spec.graph.from_phases])
    if not phases.size or is_watched(panel.scheme[panel.starts + 1]).all():
        return []
    leaving = np.bincount(expanded.source, _typical_rates(spec, panel, params)[0])
    names = expanded.labels(phases[leaving[phases] > _INSTANT])
    note = (
        f"Phase {listing(names, quote=False)} is all but instant: it lasts under a tenth of a "
        "typical interval. Its rates rest on a few moves or none, whatever their standard errors "
        "say."
    )
    return [note] if names else []


def explain_phase(spec: Specification, panel: Panel, params: Floats, term: Term) -> Explanation:
    """Explain an open intercept of a phase."""
    graph = spec.graph
    source = graph.expanded.source
    rates, share = _typical_rates(spec, panel, params)
    leaving = np.bincount(source, rates)
    own = spec.design.predictor_of(term).place
    phase = source[own]
    state = graph.reported[phase]
    name = f"Phase {graph.expanded.states[phase]}"
    fewer = f"Give state {graph.states[state]} fewer phases, and compare by AIC"
    if rates[own] > _INSTANT * _NEVER and leaving[phase] > _INSTANT:
        stay = 1 / leaving[phase]
        evidence = f"{name} lasts {stay:.1g} of a typical interval, too short to time."
        advice = f"{fewer}; or fix this rate with `constraints`."
        return Explanation("instant phase", evidence, advice)
    onward = (graph.origin < 0) & (graph.reported[source] == state) & (source < phase)
    if np.prod(rates[onward] / leaving[source[onward]]) < _NEVER:
        return Explanation("phase not reached", f"{name} is all but never entered.", f"{fewer}.")
    if not rates[own] < _NEVER * max(leaving[phase], share):
        evidence = f"The data cannot tell the phases of state {graph.states[state]} apart."
        return Explanation("flat direction", evidence, f"{fewer}.")
    if graph.origin[own] < 0:
        return Explanation("zero exit", f"{name} all but never moves on to the next.", f"{fewer}.")
    target = graph.states[graph.target[graph.origin[own]]]
    advice = "The fit is sound at that limit, and predictions hold the rate there."
    return Explanation("zero exit", f"{name} all but never leaves for state {target}.", advice)


def explain_submodel(
    spec: Specification, panel: Panel, path: Ints, params: Floats, term: Term
) -> Explanation:
    """Explain an open term of an observation model. `path` holds each row's likeliest state."""
    design = spec.design
    name, _, place = design.predictor_of(term)
    submodel = next(one for one in spec.observation.submodels if place in one.predictors)
    at, extra = np.argwhere(submodel.predictors == place)[0]
    rows = np.flatnonzero(panel.informs(submodel))
    matrix = emission_design(panel, design, submodel.predictors, rows)
    eta = design.emission_table(params, submodel.predictors)[at, extra] @ matrix
    state = spec.graph.states[submodel.states[at]]
    count = panel.weights[panel.subject[rows]] @ (path[rows] == submodel.states[at])
    seen = f"The likeliest paths put {amount(count)} of the rows that bear on it in state {state}"
    if found := submodel.explain(OpenPredictor(name, state, extra > 0, eta, count, seen)):
        return found
    drop = f"Drop {term.name} from {name}, or share it."
    advice = drop if term.factors else "Simplify the model."
    if submodel.is_at_limit(eta):
        evidence = f"{seen}, and for some the fitted value of {name} is at its limit."
        return Explanation("effect goes to infinity", evidence, advice)
    evidence = f"{seen}; other parameters can make up for this one."
    return Explanation("flat direction", evidence, advice)
