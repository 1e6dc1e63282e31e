"""Why the data leave open a parameter of a phase, a wrong record, a first state or an outcome."""

from typing import NamedTuple

import numpy as np

from statsmodels_msm._messages import amount, listing
from statsmodels_msm.data.evaluation import design_at, emission_design
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.fitting.output import COLLAPSED_SD
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.specification.design import Term
from statsmodels_msm.specification.observation import ERRORS
from statsmodels_msm.specification.options import EXACT
from statsmodels_msm.specification.specification import Specification

_INSTANT, _NEVER = 10.0, 1e-3  # moves in a typical interval, and a share of all that leave
_INFINITE, _COLLAPSED = 9.0, 1e-3  # a logit or a log, and a share of the outcome's spread


class Explanation(NamedTuple):
    """What a finding says."""

    problem: str
    evidence: str
    advice: str


def _typical_rates(spec: Specification, panel: Panel, params: Floats) -> tuple[Floats, float]:
    """Return the chain's median rates per typical interval, and its share of the span."""
    rows = panel.starts[:: len(panel.starts) // 5000 + 1]
    start, end = panel.time[rows], panel.time[rows + 1]
    logs = spec.design.table(params) @ design_at(panel, spec.design, rows, (start + end) / 2)
    length = float(np.median(end - start))
    return np.exp(np.median(logs, axis=1).clip(-200, 200)) * length, length / float(
        np.ptp(spec.span)
    )


def instant_phases(spec: Specification, panel: Panel, params: Floats) -> list[str]:
    """Name the phases that are far shorter than an interval, even if they look identified."""
    graph = spec.graph
    if not graph.phases or (panel.scheme[panel.starts + 1] == EXACT).all():
        return []
    leaving = np.bincount(
        graph.expanded.source, _typical_rates(spec, panel, params)[0], len(graph.reported)
    )
    names = graph.expanded.labels((leaving > _INSTANT) & graph.phased[graph.reported])
    note = (
        f"Phase {listing(names, quote=False)} is all but instant: it lasts under a tenth of a "
        f"typical interval. Its "
        "rates rest on a few moves or none, whatever their standard errors say."
    )
    return [note] if names else []


def explain_phase(spec: Specification, panel: Panel, params: Floats, term: Term) -> Explanation:
    """Explain an open intercept of a phase."""
    graph, chain, (rates, share) = (
        spec.graph,
        spec.graph.expanded,
        _typical_rates(spec, panel, params),
    )
    own = spec.design.predictor_of(term).place
    phase, state = chain.source[own], graph.reported[chain.source[own]]
    leaving, name = np.bincount(chain.source, rates), f"Phase {chain.states[phase]}"
    fewer = f"Give state {graph.states[state]} fewer phases, and compare by AIC"
    if rates[own] > _INSTANT * _NEVER and leaving[phase] > _INSTANT:
        evidence = (
            f"{name} lasts {1 / leaving[phase]:.1g} of a typical interval, too short to time."
        )
        return Explanation(
            "instant phase", evidence, f"{fewer}; or fix this rate with `constraints`."
        )
    onward = np.flatnonzero(
        (graph.origin < 0) & (graph.reported[chain.source] == state) & (chain.source < phase)
    )
    if np.prod(rates[onward] / leaving[chain.source[onward]]) < _NEVER:
        return Explanation("phase not reached", f"{name} is all but never entered.", f"{fewer}.")
    if rates[own] < _NEVER * max(leaving[phase], share):
        move = (
            "moves on to the next"
            if graph.origin[own] < 0
            else f"leaves for state {graph.states[graph.target[graph.origin[own]]]}"
        )
        advice = (
            "The fit is sound at that limit, and predictions hold the rate there."
            if graph.origin[own] >= 0
            else f"{fewer}."
        )
        return Explanation("zero exit", f"{name} all but never {move}.", advice)
    evidence = f"The data cannot tell the phases of state {graph.states[state]} apart."
    return Explanation("flat direction", evidence, f"{fewer}.")


def explain_submodel(
    spec: Specification, panel: Panel, path: Ints, params: Floats, term: Term
) -> Explanation:
    """Explain an open term of a record. `path` holds each row's likeliest state."""
    design, observation, predictor = (
        spec.design,
        spec.observation,
        spec.design.predictor_of(term).place,
    )
    at = next(at for at, own in enumerate(observation.predictors) if predictor in own)
    source, own, name = (
        observation.submodels[at],
        observation.predictors[at],
        design.emission_names[predictor],
    )
    (place, extra), rows = np.argwhere(own == predictor)[0], np.flatnonzero(panel.informs(source))
    eta = design.emission_table(params, own)[place, extra] @ emission_design(
        panel, design, own, rows
    )
    state = spec.graph.states[source.states[place]]
    count = panel.weights[panel.subject[rows]] @ (path[rows] == source.states[place])
    seen = f"The likeliest paths put {amount(count)} of the rows that bear on it in state {state}"
    simpler = (
        f"Drop {term.name} from {name}, or share it." if term.factors else "Simplify the model."
    )
    if source.kind not in FAMILIES and eta.max() < -_INFINITE:
        remedy = (
            f"Take {name} out of `misclassification`."
            if source.kind == ERRORS
            else "Give `initial` as fixed probabilities."
        )
        return Explanation("probability goes to zero", f"{seen}, and none needs {name}.", remedy)
    if source.kind in FAMILIES and count < 2:
        return Explanation("state not observed", f"{seen}.", "Use fewer hidden states.")
    if extra and np.exp(eta.min()) < _COLLAPSED * source.outcome_scale:
        evidence = (
            f"The standard deviation of {source.name} in state {state} has shrunk onto equal "
            "values, as at a detection limit, where the likelihood has no bound."
        )
        advice = f'Use fewer states, or shared={{"log_sd": "{source.name}"}}.'
        return Explanation(COLLAPSED_SD, evidence, advice)
    if source.kind != "gaussian" and np.abs(eta).max() > _INFINITE:
        return Explanation(
            "effect goes to infinity",
            f"{seen}, and for some the fitted value of {name} is at its limit.",
            simpler,
        )
    return Explanation(
        "flat direction", f"{seen}; other parameters can make up for this one.", simpler
    )
