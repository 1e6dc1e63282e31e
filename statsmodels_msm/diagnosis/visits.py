"""Why the data leave open a term of a rate of prompted visits."""

import numpy as np

from statsmodels_msm._messages import counted, listing, shown
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.evidence import AtRisk, tally
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.schemes import is_prompted
from statsmodels_msm.specification.submodels import Explanation

_SIMPLIFY = "Simplify its formula in `visit_rates`, or tie the term across states with `shared`."


def explain_visits(panels: Panels, decoded: Parts[Panel], term: Term) -> Explanation:
    """Count the state's visits, by the term's cells. An intercept stands for every term."""
    spec = panels.spec
    state = spec.design.predictor_of(term).place
    at_risk = decoded.derive(_at_risk, state)
    visits, intervals = np.transpose(at_risk.apply(_count))
    seen = f"State {shown(spec.graph.states[state])} has {counted(visits.sum(), 'prompted visit')}"
    if not visits.any():
        return Explanation("no visits", f"{seen}.", "Leave the state out of `visit_rates`.")
    at_risk = at_risk.pick(np.flatnonzero(intervals).tolist())
    beside = [one for one in spec.design.fixed_terms if one.predictor == term.predictor]
    for own in [term] if term.factors else [one for one in beside if one.factors]:
        found = tally(spec, at_risk, own, np.array(spec.span), panels.thinning)
        if found.empty:
            cells = listing(found.empty, quote=False).replace(", ", " or ")
            evidence = f"{seen}, and none with {cells}."
            return Explanation("effect goes to infinity", evidence, _SIMPLIFY)
    return Explanation("flat direction", f"{seen}.", _SIMPLIFY)


def _at_risk(panel: Panel, state: int) -> AtRisk:
    """Take the intervals that start in the state, or may end in a visit there."""
    ends = panel.starts + 1
    visit = is_prompted(panel.scheme[ends]) & panel.codes.masks[panel.code[ends], state]
    kept = visit | (panel.state[panel.starts] == state)
    return AtRisk(panel, panel.starts[kept], visit[kept], visit[kept])


def _count(at_risk: AtRisk) -> tuple[float, int]:
    """Count the visits, by their weights, and the intervals."""
    panel, rows, visit, _ = at_risk
    return float(panel.weights[panel.subject[rows]] @ visit), len(rows)
