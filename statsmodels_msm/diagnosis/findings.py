"""Evidence from the data for what went wrong in a fit, gathered while they are at hand."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from statsmodels_msm._messages import amount, counted, shown
from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.evidence import Tally, tally
from statsmodels_msm.diagnosis.explanations import explain_phase, explain_submodel
from statsmodels_msm.discretisation.packing import move_times
from statsmodels_msm.fitting.output import UNDATED_EXITS, Finding
from statsmodels_msm.likelihood.decoding import decode_panel
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import called
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.predictors import Kind, Term
from statsmodels_msm.specification.schemes import is_dated_move
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Explanation

_NO_EVENTS = 1e-3  # expected moves in the whole study
_INSTANT = 2.0  # expected moves in one typical interval
_VAST = 20.0  # the same, far beyond what any visits could measure
_GOLDEN = 0.618034  # its multiples spread evenly over (0, 1)
_MOST_ROWS = 20_000  # are plenty to show the range of a rate
_LARGEST = 200  # of a log rate, so that nothing overflows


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
            return explain_phase(spec, panel, params, term)
        if kind is Kind.EMISSION:
            return explain_submodel(spec, panel, code, params, term)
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
        self.detour = ""
        if via.sum() > 1 and self.moved.any():
            self.detour = " Such moves can also be explained by way of other states."
        self.visited = bool((panel.state == source).any())
        some = panel.starts[:: max(len(panel.starts) // _MOST_ROWS, 1)]
        start, end = panel.time[some], panel.time[some + 1]
        shares = np.arange(len(some)) * _GOLDEN % 0.98 + 0.01  # no stretch of time is missed
        matrix = design_at(panel, self.spec.design, some, start + shares * (end - start))
        log_rate = self.spec.design.table(params)[transition] @ matrix
        self.expected = np.exp(np.minimum(log_rate, _LARGEST)) * np.median(end - start)
        self.total = self.expected.mean() * len(panel.starts)

    def explain(self, term: Term) -> Explanation:
        """Return the problem, the evidence and the advice for one term."""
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
        terms = [term]
        if not term.factors:
            fixed = self.spec.design.fixed_terms
            terms = [one for one in fixed if one.predictor == term.predictor and one.factors]
        found = [tally(self.spec, self.panel, own, self.rows, self.moved) for own in terms]
        return sorted({str(one): one for one in found}.values(), key=lambda one: -one.suspicion)

    def _fill(self, found: Tally) -> str:
        where = f"No move {self.name} is seen with {found.named_empty()}."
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
        if not term.factors:
            return (
                f"Drop covariates from {self.name} or share them with another transition; "
                "if it has none, simplify the graph."
            )
        return (
            f"Drop {term.name} from {self.name}, share it with another transition, or "
            "merge its sparse levels."
        )
