"""Why the data leave a parameter open, with evidence that is gathered while they are at hand."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from statsmodels_msm._messages import amount, counted, listing, shown
from statsmodels_msm.data.evaluation import design_at, emission_design
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.evidence import Tally, tally
from statsmodels_msm.discretisation.grouping import move_times
from statsmodels_msm.fitting.output import UNDATED_EXITS, Finding
from statsmodels_msm.likelihood.decoding import decode_panel
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import called
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.predictors import Kind, Term
from statsmodels_msm.specification.schemes import is_dated_move, is_watched
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Explanation, OpenPredictor

_NO_EVENTS = 1e-3  # expected moves in the whole study
_INSTANT = 2.0  # expected moves in one typical interval
_VAST = 20.0  # the same, far beyond what any visits could measure
_GOLDEN = 0.618034  # its multiples spread evenly over (0, 1)
_MOST_ROWS = 20_000  # are plenty to show the range of a rate
_LARGEST = 200  # of a log rate, so that nothing overflows
_INSTANT_PHASE = 10.0  # moves in a typical interval: visits cannot time so short a phase
_NEVER = 1e-3  # a share of all who leave a phase
_MEDIAN_ROWS = 5000  # are plenty for a median


def explain(problem: PanelProblem, params: Floats, undetermined: Bools) -> tuple[Finding, ...]:
    """Say, for each unidentified parameter, what the data show and what to try."""
    if not undetermined.any():
        return ()
    spec = problem.spec
    design = spec.design
    panel = problem.panel
    code, remark = spec.observation.likeliest_codes(
        panel.code, lambda: decode_panel(spec, panel, params).path
    )
    decoded = panel if code is panel.code else replace(panel, code=code)
    driven = _driven_by_entries(spec, decoded, params)
    evidence_for = cache(partial(_TransitionEvidence, spec, decoded, params))

    def explained(term: Term) -> Explanation:
        _, kind, place = design.predictor_of(term)
        if kind is Kind.PHASE:
            return _explain_phase(spec, panel, params, term)
        if kind is Kind.EMISSION:
            return _explain_submodel(spec, panel, code, params, term)
        found = evidence_for(place).explain(term)
        return found._replace(evidence=found.evidence + remark)

    findings = []
    for term in design.terms:
        open_ = [param for param in term.params if undetermined[param]]
        if term.predictor in driven:
            findings += [Finding(param, *driven[term.predictor]) for param in open_]
        elif open_:
            what, evidence, advice = explained(term)
            for param in open_:
                hint = _prior_hint(design, term, param)
                findings.append(Finding(param, what, evidence, advice + hint))
    return tuple(sorted(findings, key=lambda finding: finding.param))


def _driven_by_entries(spec: Specification, panel: Panel, params: Floats) -> dict[int, Explanation]:
    """Explain each predictor on a vastly fast round trip through a state with "entry" rows.

    Such a row adds the rate of entry at its time, and allows any number of other entries. So the
    faster the trip, the higher the likelihood, without limit.
    """
    design = spec.design
    graph = spec.graph
    expanded = graph.expanded
    dated = panel.starts[is_dated_move(panel.scheme[panel.starts + 1])]
    found: dict[int, Explanation] = {}
    for state in np.flatnonzero(graph.living):
        rows = dated[panel.codes.masks[panel.code[dated + 1], state]]
        if not rows.size:
            continue
        matrix = design_at(panel, design, rows, move_times(panel, rows))
        levels = design.levels(take(panel.columns, rows))
        log_rates = design.log_hazards(params, matrix, levels)
        typical = np.median(panel.time[rows + 1] - panel.time[rows])
        fast = log_rates.max(axis=1) > np.log(_VAST / typical)
        reachable = Graph(expanded.states, expanded.source[fast], expanded.target[fast]).reachable
        on_trip = (reachable & reachable.T)[graph.entry[state]]
        trip = fast & on_trip[expanded.source] & on_trip[expanded.target]
        name = shown(graph.states[state])
        count = counted(panel.weights[panel.subject[rows]].sum(), '"entry" row')
        explanation = Explanation(
            UNDATED_EXITS,
            f"State {name} can be entered again and again, and has {count}. Such a row does not "
            "rule out other, undated entries, so the likelihood rises without limit as the moves "
            "in and out get faster.",
            f"If every entry to {name} is dated, say so in the graph: give each episode states of "
            "its own, as in well1, ill1, well2, ill2, and tie their rates with `shared`. If "
            'the other moves are dated too, add them as "exact" rows. Otherwise drop the "entry" '
            "rows, and fit the visits alone.",
        )
        predictors = np.flatnonzero(graph.acts[:, trip].any(axis=1))
        found |= dict.fromkeys(predictors.tolist(), explanation)
    return found


def _prior_hint(design: Design, term: Term, param: int) -> str:
    if design.basis(term):
        return ""
    example = "(mean, sd)" if not term.factors else "(0, 1)"
    return f" Or give it a prior, as in fit(prior={{{design.names[param]!r}: {example}}})."


class _TransitionEvidence:
    """One transition's intervals at risk, observed moves and fitted rates."""

    def __init__(self, spec: Specification, panel: Panel, params: Floats, transition: int) -> None:
        self.spec = spec
        self.panel = panel
        graph = spec.graph
        self.name = graph.names[transition]
        source, target = graph.source[transition], graph.target[transition]
        self.source = shown(graph.states[source])
        self.rows = panel.starts[panel.state[panel.starts] == source]
        self.moved = panel.state[self.rows + 1] == target
        self.weights = panel.weights[panel.subject[self.rows]]
        via = graph.adjacent[source] & graph.reachable[:, target]
        detour = " Such moves can also be explained by way of other states."
        self.detour = detour if via.sum() > 1 and self.moved.any() else ""
        self.visited = bool((panel.state == source).any())
        some = panel.starts[:: max(len(panel.starts) // _MOST_ROWS, 1)]
        start, end = panel.time[some], panel.time[some + 1]
        shares = np.arange(len(some)) * _GOLDEN % 0.98 + 0.01  # no stretch of time is missed
        matrix = design_at(panel, self.spec.design, some, start + shares * (end - start))
        log_rate = self.spec.design.table(params)[transition] @ matrix
        self.expected = np.exp(np.minimum(log_rate, _LARGEST)) * np.median(end - start)
        self.total = self.expected.mean() * len(panel.starts)

    def explain(self, term: Term) -> Explanation:
        seen = (
            f"{self.name} is seen in {amount(self.weights @ self.moved)} of "
            f"{counted(self.weights.sum(), 'interval')} that start in state {self.source}"
        )
        simplify = f"Simplify the graph: merge state {self.source} with a neighbour"
        if not self.rows.size:
            where = "No interval starts in" if self.visited else "No subject is ever seen in"
            advice = f"{simplify}, drop {self.name}, or fix its rate with `constraints`."
            return Explanation("state not observed", f"{where} state {self.source}.", advice)
        tallies = self._tallies(term)
        cells = f": {'; '.join(map(str, tallies))}" if tallies else ""
        counts = f"{seen}{cells}.{self.detour}"
        empty = tallies[0] if tallies and tallies[0].empty and self.moved.any() else None
        if empty and self.total >= _NO_EVENTS and not self._starts_alike(term):
            return Explanation("effect goes to infinity", counts, self._fill(empty))
        if self.total < _NO_EVENTS:
            drop = f"Drop {self.name} from `transitions`"
            advice = f"{drop}, or share its terms with another transition."
            return Explanation("rate goes to zero", f"{seen}.{self.detour}", advice)
        if np.median(self.expected) > _INSTANT:
            evidence = f"{seen}; the visits are too far apart to show how long a stay lasts."
            advice = f"{simplify}. Or fix the rate with `constraints`."
            return Explanation("rate goes to infinity", evidence, advice)
        ranging = self.expected.min() * len(self.panel.starts) < _NO_EVENTS
        extreme = ranging or self.expected.max() > _INSTANT
        problem = "effect goes to infinity" if extreme else "flat direction"
        return Explanation(problem, counts, self._advice(term))

    def _tallies(self, term: Term) -> list[Tally]:
        """Count moves by the term's cells. An intercept stands for every term's reference."""
        fixed = self.spec.design.fixed_terms
        beside = [one for one in fixed if one.predictor == term.predictor and one.factors]
        terms = [term] if term.factors else beside
        found = [tally(self.spec, self.panel, own, self.rows, self.moved) for own in terms]
        return sorted({str(one): one for one in found}.values(), key=lambda one: -one.suspicion)

    def _fill(self, found: Tally) -> str:
        cells = listing(found.empty, quote=False).replace(", ", " or ")
        where = f"No move {self.name} is seen with {cells}."
        factors = [self.spec.design.factors[at] for at in found.term.factors]
        if any(called(factor.expression.tree) == "piecewise" for factor in factors):
            return f"{where} Remove or move a knot, so that every stretch has some."
        return f"{where} {self._advice(found.term)}"

    def _starts_alike(self, term: Term) -> bool:
        timed = self.spec.design.uses_time(term) and self.spec.grid_matters
        return timed and not self.spec.continuous and np.ptp(self.panel.time[self.rows]) == 0

    def _advice(self, term: Term) -> str:
        if self._starts_alike(term):
            return 'All those intervals start at one time. Refit with grid="continuous".'
        if self.spec.design.basis(term):
            return "Replace the spline by a straight line, share it, or fix a larger lambda."
        other = "with another transition"
        if term.factors:
            drop = f"Drop {term.name} from {self.name}"
            return f"{drop}, share it {other}, or merge its sparse levels."
        drop = f"Drop covariates from {self.name}"
        return f"{drop} or share them {other}; if it has none, simplify the graph."


def _typical_rates(spec: Specification, panel: Panel, params: Floats) -> tuple[Floats, float]:
    """Return the expanded graph's median rates per typical interval, and its share of the span."""
    rows = panel.starts[:: len(panel.starts) // _MEDIAN_ROWS + 1]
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
    names = expanded.labels(phases[leaving[phases] > _INSTANT_PHASE])
    note = (
        f"Phase {listing(names, quote=False)} is all but instant: it lasts under a tenth of a "
        "typical interval. Its rates rest on a few moves or none, whatever their standard errors "
        "say."
    )
    return [note] if names else []


def _explain_phase(spec: Specification, panel: Panel, params: Floats, term: Term) -> Explanation:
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
    if rates[own] > _INSTANT_PHASE * _NEVER and leaving[phase] > _INSTANT_PHASE:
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


def _explain_submodel(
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
