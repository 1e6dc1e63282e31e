"""Why the data leave a parameter open, with evidence that is gathered while they are at hand."""

from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm._messages import amount, counted, listing, shown
from statsmodels_msm.data.evaluation import design_at, emission_design
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.evidence import AtRisk, Tally, tally
from statsmodels_msm.diagnosis.visits import explain_visits
from statsmodels_msm.discretisation.grouping import move_times
from statsmodels_msm.fitting.output import NO_EXCESS, ON_A_FINER_GRID, UNDATED_EXITS, Finding
from statsmodels_msm.likelihood.decoding import decode_panel
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats, weighted_quantiles
from statsmodels_msm.numerics.parts import Parts, added
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import called
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.predictors import Kind, Term
from statsmodels_msm.specification.schemes import is_dated_move, is_timed, is_watched
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED
from statsmodels_msm.specification.submodels import Explanation, OpenPredictor

_NO_EVENTS = 1e-3  # expected moves in the whole study
_NO_EXCESS = 0.5  # the same, were an excess everywhere at its highest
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
    panels = problem.panels
    remark = spec.observation.likeliest_codes(np.empty(0, int), lambda: np.empty(0, int))[1]
    decoded = panels.each.derive(_decoded, spec, params)
    driven = _driven_by_entries(spec, decoded, params)
    evidence_for = cache(partial(_TransitionEvidence, panels, decoded, params))

    def explained(term: Term) -> Explanation:
        _, kind, place = design.predictor_of(term)
        if kind is Kind.PHASE:
            return _explain_phase(panels, params, term)
        if kind is Kind.VISIT:
            return explain_visits(panels, decoded, term)
        if kind is Kind.EMISSION:
            return _explain_submodel(panels, decoded, params, term)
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


def _decoded(panel: Panel, spec: Specification, params: Floats) -> Panel:
    """Put each row's likeliest state for its code, if states are hidden."""
    code = spec.observation.likeliest_codes(
        panel.code, lambda: decode_panel(spec, panel, params).path
    )[0]
    return panel if code is panel.code else replace(panel, code=code)


def _entries(panel: Panel, spec: Specification, params: Floats) -> dict[int, tuple[Any, ...]]:
    """By state, return the highest log rates at "entry" rows, their median interval and weight."""
    design = spec.design
    dated = panel.starts[is_dated_move(panel.scheme[panel.starts + 1])]
    found = {}
    for state in np.flatnonzero(spec.graph.living).tolist():
        rows = dated[panel.codes.masks[panel.code[dated + 1], state]]
        if rows.size:
            matrix = design_at(panel, design, rows, move_times(panel, rows))
            log_rates = design.log_hazards(params, matrix, design.levels(take(panel.columns, rows)))
            typical = np.median(panel.time[rows + 1] - panel.time[rows])
            found[state] = log_rates.max(axis=1), typical, panel.weights[panel.subject[rows]].sum()
    return found


def _driven_by_entries(
    spec: Specification, decoded: Parts[Panel], params: Floats
) -> dict[int, Explanation]:
    """Explain each predictor on a vastly fast round trip through a state with "entry" rows.

    Such a row adds the rate of entry at its time, and allows any number of other entries. So the
    faster the trip, the higher the likelihood, without limit.
    """
    graph = spec.graph
    expanded = graph.expanded
    by_partition = decoded.apply(_entries, spec, params)
    found: dict[int, Explanation] = {}
    for state in sorted(set().union(*by_partition)):
        own = (entries[state] for entries in by_partition if state in entries)
        log_rates, lengths, weights = map(np.array, zip(*own, strict=True))
        typical = weighted_quantiles(lengths, weights, 0.5)
        fast = log_rates.max(axis=0) > np.log(_VAST / typical)
        fast &= ~graph.counted
        reachable = Graph(expanded.states, expanded.source[fast], expanded.target[fast]).reachable
        on_trip = (reachable & reachable.T)[graph.entry[state]]
        trip = fast & on_trip[expanded.source] & on_trip[expanded.target]
        name = shown(graph.states[state])
        count = counted(weights.sum(), '"entry" row')
        explanation = Explanation(
            UNDATED_EXITS,
            f"State {name} can be entered again and again, and has {count}. Such a row does not "
            "rule out other, undated entries, so the likelihood rises without limit as the moves "
            "in and out get faster.",
            f"If every entry to {name} is in the table, list those transitions in `dated`. If "
            'the other moves are dated too, add them as "exact" rows. Otherwise drop the "entry" '
            "rows, and fit the visits alone.",
        )
        predictors = np.flatnonzero(graph.acts[:, trip].any(axis=1))
        found |= dict.fromkeys(predictors.tolist(), explanation)
    return found


def _prior_hint(design: Design, term: Term, param: int) -> str:
    if design.basis(term):
        return ""
    example = "(mean, sd)" if design.column[param] == 0 else "(0, 1)"
    return f" Or give it a prior, as in fit(prior={{{design.names[param]!r}: {example}}})."


class _Counts(NamedTuple):
    """Of one transition. The first two are weighted."""

    at_risk: float  # intervals that start in its source
    moves: float  # those that end in its target
    visits: int  # rows in its source
    intervals: int  # from any state


def _at_risk(panel: Panel, source: int, target: int) -> AtRisk:
    rows = panel.starts[panel.state[panel.starts] == source]
    return AtRisk(panel, rows, panel.state[rows + 1] == target, is_timed(panel.scheme[rows + 1]))


def _count(at_risk: AtRisk, source: int) -> tuple[_Counts, list[float]]:
    """Also return the intervals' first start, their last, and their last end."""
    panel, rows, moved, _ = at_risk
    weights = panel.weights[panel.subject[rows]]
    visits = int(np.sum(panel.state == source))
    starts, ends = panel.time[[rows, rows + 1]]
    times = [starts.min(initial=np.inf), starts.max(initial=-np.inf), ends.max(initial=-np.inf)]
    return _Counts(weights.sum(), float(weights @ moved), visits, len(panel.starts)), times


def _longest_stayed(at_risk: AtRisk) -> float:
    """Return the highest reading of the stay clock at the start of an interval."""
    panel, rows, *_ = at_risk
    return float(np.max(panel.time[rows] - panel.columns[ENTERED][rows], initial=0))


def _expected_moves(panel: Panel, design: Design, params: Floats, transition: int) -> list[float]:
    """Return the least, the median, the most and the mean, in a typical interval."""
    some = panel.starts[:: max(len(panel.starts) // _MOST_ROWS, 1)]
    start, end = panel.time[some], panel.time[some + 1]
    shares = np.arange(len(some)) * _GOLDEN % 0.98 + 0.01  # no stretch of time is missed
    matrix = design_at(panel, design, some, start + shares * (end - start))
    log_rate = design.table(params)[transition] @ matrix
    expected = np.exp(np.minimum(log_rate, _LARGEST)) * np.median(end - start)
    return [expected.min(), np.median(expected), expected.max(), expected.mean()]


class _TransitionEvidence:
    """One transition's intervals at risk, observed moves and fitted rates."""

    def __init__(
        self, panels: Panels, decoded: Parts[Panel], params: Floats, transition: int
    ) -> None:
        self.spec = panels.spec
        self.thinning = panels.thinning
        graph = self.spec.graph
        self.name = graph.names[transition]
        source, target = graph.source[transition], graph.target[transition]
        self.is_excess = transition in graph.background
        self.source = shown(graph.states[source])
        at_risk = decoded.derive(_at_risk, source, target)
        counts, times = zip(*at_risk.apply(_count, source), strict=True)
        self.counts: _Counts = added(counts)
        self.at_risk = at_risk.pick([at for at, own in enumerate(counts) if own.at_risk])
        self.span = np.array([np.min(times, axis=0)[0], np.max(times, axis=0)[2]])
        self.one_start = np.max(times, axis=0)[1] == self.span[0]
        via = graph.adjacent[source] & graph.reachable[:, target]
        detour = " Such moves can also be explained by way of other states."
        self.detour = detour if via.sum() > 1 and self.counts.moves else ""
        rates = panels.roughly(_expected_moves, self.spec.design, params, transition)
        self.least, self.median, self.most, mean = rates
        self.total = mean * self.counts.intervals
        self.vanishes = self.total < _NO_EVENTS or self.most * self.counts.intervals < _NO_EXCESS

    def explain(self, term: Term) -> Explanation:
        seen = (
            f"{self.name} is seen in {amount(self.counts.moves)} of "
            f"{counted(self.counts.at_risk, 'interval')} that start in state {self.source}"
        )
        simplify = f"Simplify the graph: merge state {self.source} with a neighbour"
        if not self.counts.at_risk:
            where = "No interval starts in" if self.counts.visits else "No subject is ever seen in"
            advice = f"{simplify}, drop {self.name}, or fix its rate with `constraints`."
            return Explanation("state not observed", f"{where} state {self.source}.", advice)
        if self.is_excess and (self.vanishes or self.least * self.counts.intervals < _NO_EVENTS):
            return self._no_excess(seen, term)
        tallies = self._tallies(term)
        cells = f": {'; '.join(map(str, tallies))}" if tallies else ""
        counts = f"{seen}{cells}.{self.detour}"
        empty = tallies[0] if tallies and tallies[0].empty and self.counts.moves else None
        if empty and self.total >= _NO_EVENTS and not self._starts_alike(term):
            return Explanation("effect goes to infinity", counts, self._fill(empty))
        if self.total < _NO_EVENTS:
            drop = f"Drop {self.name} from `transitions`"
            advice = f"{drop}, or share its terms with another transition."
            return Explanation("rate goes to zero", f"{seen}.{self.detour}", advice)
        if self.median > _INSTANT:
            evidence = f"{seen}; the visits are too far apart to show how long a stay lasts."
            advice = f"{simplify}. Or fix the rate with `constraints`."
            return Explanation("rate goes to infinity", evidence, advice)
        ranging = self.least * self.counts.intervals < _NO_EVENTS
        extreme = ranging or self.most > _INSTANT
        problem = "effect goes to infinity" if extreme else "flat direction"
        return Explanation(problem, counts, self._advice(term))

    def _no_excess(self, seen: str, term: Term) -> Explanation:
        """Explain an excess that vanishes, everywhere or for some."""
        kept = f"{self.name} keeps the background, in the fit and in predictions."
        if self.vanishes:
            evidence = f"{seen}, no more than the background accounts for."
            advice = f'The fit is sound at that limit: {kept} Its formula needs no more than "1".'
            return Explanation(NO_EXCESS, evidence, advice)
        evidence = f"{seen}; in part of the data, no more than the background accounts for."
        return Explanation(
            "effect goes to infinity", evidence, f"There {kept} {self._advice(term)}"
        )

    def _tallies(self, term: Term) -> list[Tally]:
        """Count moves by the term's cells. An intercept stands for every term's reference."""
        fixed = self.spec.design.fixed_terms
        beside = [one for one in fixed if one.predictor == term.predictor and one.factors]
        if self.spec.design.is_frailty(term):
            return []
        terms = [term] if term.factors else beside
        found = [tally(self.spec, self.at_risk, own, self.span, self.thinning) for own in terms]
        return sorted({str(one): one for one in found}.values(), key=lambda one: -one.suspicion)

    def _fill(self, found: Tally) -> str:
        cells = listing(found.empty, quote=False).replace(", ", " or ")
        where = f"No move {self.name} is seen with {cells}."
        factors = [self.spec.design.factors[at] for at in found.term.factors]
        if any(called(factor.expression.tree) == "piecewise" for factor in factors):
            return f"{where} Remove or move a knot, so that every stretch has some."
        return f"{where} {self._advice(found.term)}"

    def _starts_alike(self, term: Term) -> bool:
        """Say whether the grid holds a clock at one value. An intercept stands for every term."""
        design = self.spec.design
        if self.spec.continuous or not self.spec.grid_matters:
            return False
        beside = [one for one in design.fixed_terms if one.predictor == term.predictor]
        terms = [term] if term.factors else beside
        if self.one_start and any(map(design.uses_time, terms)):
            return True
        in_stay = any(set(one.factors) & set(design.stay_factors) for one in terms)
        by_rows = isinstance(self.spec.grid, str)
        return in_stay and by_rows and not any(self.at_risk.apply(_longest_stayed))

    def _advice(self, term: Term) -> str:
        if self.spec.design.is_frailty(term):
            return (
                f"Drop {term.name} from {self.name}, or share it with another transition: a "
                "loading needs levels with several moves."
            )
        if self._starts_alike(term):
            when = "one time" if self.one_start else f"{self.spec.design.stay} = 0"
            return f"All those intervals start at {when}. {ON_A_FINER_GRID}"
        if self.spec.design.basis(term):
            return "Replace the spline by a straight line, share it, or fix a larger lambda."
        other = "with another transition"
        if term.factors:
            drop = f"Drop {term.name} from {self.name}"
            return f"{drop}, share it {other}, or merge its sparse levels."
        drop = f"Drop covariates from {self.name}"
        return f"{drop} or share them {other}; if it has none, simplify the graph."


def _typical_rates(panel: Panel, spec: Specification, params: Floats) -> tuple[Floats, float]:
    """Return the expanded graph's median rates per typical interval, and its share of the span."""
    rows = panel.starts[:: len(panel.starts) // _MEDIAN_ROWS + 1]
    start, end = panel.time[[rows, rows + 1]]
    table = spec.design.table(params) + spec.design.known_table
    logs = table @ design_at(panel, spec.design, rows, (start + end) / 2)
    rates = np.exp(np.median(logs, axis=1).clip(-_LARGEST, _LARGEST))
    length = float(np.median(end - start))
    return rates * length * ~spec.graph.visit, length / float(np.ptp(spec.span))


def _unwatched(panel: Panel) -> int:
    return int(np.sum(~is_watched(panel.scheme[panel.starts + 1])))


def instant_phases(problem: PanelProblem, params: Floats) -> list[str]:
    """Name the phases that are far shorter than an interval, even if they look identified."""
    spec, panels = problem.spec, problem.panels
    expanded = spec.graph.expanded
    phases = np.unique(expanded.source[spec.graph.from_phases])
    if not phases.size or not panels.total(_unwatched):
        return []
    leaving = np.bincount(expanded.source, panels.roughly(_typical_rates, spec, params)[0])
    names = expanded.labels(phases[leaving[phases] > _INSTANT_PHASE])
    note = (
        f"Phase {listing(names, quote=False)} is all but instant: it lasts under a tenth of a "
        "typical interval. Its rates rest on a few moves or none, whatever their standard errors "
        "say."
    )
    return [note] if names else []


def _explain_phase(panels: Panels, params: Floats, term: Term) -> Explanation:
    """Explain an open intercept of a phase."""
    spec = panels.spec
    graph = spec.graph
    source = graph.expanded.source
    rates, share = panels.roughly(_typical_rates, spec, params)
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
    onward &= ~graph.visit
    if np.prod(rates[onward] / leaving[source[onward]]) < _NEVER:
        return Explanation("phase not reached", f"{name} is all but never entered.", f"{fewer}.")
    if not rates[own] < _NEVER * max(leaving[phase], share):
        evidence = f"The data cannot tell the phases of state {graph.states[state]} apart."
        return Explanation("flat direction", evidence, f"{fewer}.")
    if graph.origin[own] < 0:
        return Explanation("zero exit", f"{name} all but never moves on to the next.", f"{fewer}.")
    target = graph.states[graph.target[graph.origin[own]]]
    advice = "The fit is sound at that limit, and predictions hold the rate there."
    if graph.origin[own] in graph.background:
        evidence = f"{name} leaves for state {target} no faster than the background accounts for."
        return Explanation(NO_EXCESS, evidence, advice)
    return Explanation("zero exit", f"{name} all but never leaves for state {target}.", advice)


def _explain_submodel(
    panels: Panels, decoded: Parts[Panel], params: Floats, term: Term
) -> Explanation:
    """Explain an open term of an observation model."""
    spec = panels.spec
    design = spec.design
    name, _, place = design.predictor_of(term)
    submodel = next(one for one in spec.observation.submodels if place in one.predictors)
    at, extra = np.argwhere(submodel.predictors == place)[0]
    coefficients = design.emission_table(params, submodel.predictors)[at, extra]

    def look(panel: Panel, likeliest: Panel) -> tuple[list[float], float]:
        """Return the predictor's extremes, and the rows in its state."""
        rows = np.flatnonzero(panel.informs(submodel))
        if not rows.size:
            return [], 0.0
        eta = coefficients @ emission_design(panel, design, submodel.predictors, rows)
        within = likeliest.code[rows] == submodel.states[at]
        return [eta.min(), eta.max()], panel.weights[panel.subject[rows]] @ within

    extremes, count = panels.total(look, decoded)
    eta = np.array(extremes)
    state = spec.graph.states[submodel.states[at]]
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
