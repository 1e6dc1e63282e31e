"""Whether one model is a special case of another, and which restrictions make it so."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import linalg

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.likelihood.panels import Panels
from statsmodels_msm.likelihood.samples import drawn
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design, UndefinedTermError
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification

_MOST_INTERVALS = 1000  # are plenty to tell two terms apart
_ROUNDING = 1e-6  # of a log hazard's size
_NEAR_A_SMOOTH = 0.3  # of its spread: a penalised spline stands for any curve, but only nearly


def restrictions(
    full: Specification, restricted: Specification, panels: Sequence[Panels]
) -> Floats | None:
    """Return the functions of the full model's parameters that the other holds, if that is known.

    Parameters are matched by name. If the terms are written otherwise, it takes both fits' rows.
    """
    names = pd.Index(full.design.names)
    places = names.get_indexer(restricted.design.names)
    offered = full.parameters.basis
    wanted = np.zeros((len(names), restricted.parameters.k_free))
    wanted[places[places >= 0]] = restricted.parameters.basis[places >= 0]
    if (places < 0).any():
        rates = restricted.graph.rate_names
        recoded = np.delete(places, restricted.design.hazard_params).min(initial=0) < 0
        if recoded or set(rates) != set(full.graph.rate_names) or not _line_up(panels):
            return None
        offered = _with_hazards(offered, full, _log_hazards(full, panels[0], rates))
        wanted = _with_hazards(wanted, full, _log_hazards(restricted, panels[1], rates))
    sizes = np.linalg.norm(offered, axis=0).clip(np.finfo(float).tiny)
    wanted = wanted / np.linalg.norm(wanted, axis=0).clip(np.finfo(float).tiny)
    within = np.linalg.lstsq(offered / sizes, wanted, rcond=1e-12)[0]
    held = linalg.null_space(within.T, 1e-9) if within.size else np.eye(len(sizes))
    return np.asarray((held.T * sizes) @ np.linalg.pinv(full.parameters.basis))


def _with_hazards(directions: Floats, full: Specification, log_hazards: Floats) -> Floats:
    """Replace the rows of the hazards' parameters by the log hazards that each direction gives."""
    others = np.delete(directions, full.design.hazard_params, axis=0)
    return np.vstack([others, log_hazards.reshape(len(log_hazards), -1)[:-1].T])


def terms_not_nested(
    full: Specification, restricted: Specification, panels: Sequence[Panels]
) -> list[str]:
    """Name the terms of the restricted model that the full one cannot reproduce.

    Hazards are compared by their values in both fits' rows, since one column may recode another.
    Without rows, and for other terms, there are only the names of the columns to go by.
    """
    design = restricted.design
    parameters = restricted.parameters
    offered = {use for term in full.design.terms for use in _column_uses(full.design, term)}
    lacking = np.zeros(len(design.names), dtype=bool)
    for term in design.terms:
        lacking[list(term.params)] = not _column_uses(design, term) <= offered
    lacking &= ~parameters.fixed | (parameters.offset != 0)
    if _line_up(panels) and set(restricted.graph.rate_names) <= set(full.graph.rate_names):
        with suppress(UndefinedTermError):
            out_of_reach = _out_of_reach(full, restricted, panels)
            lacking[design.hazard_params] = out_of_reach[design.hazard_params]
    return [design.label(term) for term in design.terms if lacking[list(term.params)].any()]


def _line_up(panels: Sequence[Panels]) -> bool:
    """Say whether both fits have their rows, with the subjects in one order."""
    times = (
        own.each.apply(lambda panel, rows: panel.time[rows], _some_rows(own)) for own in panels
    )
    return len(panels) == 2 and np.array_equal(np.hstack(next(times)), np.hstack(next(times)))


def _some_rows(panels: Panels) -> Parts[Ints]:
    """Return the rows that start some intervals."""
    intervals = drawn(panels.each.apply(lambda panel: len(panel.starts)), _MOST_INTERVALS)
    return panels.each.derive(lambda panel, own: panel.starts[own], intervals)


def _column_uses(design: Design, term: Term) -> set[tuple[str, bool, str]]:
    """Return the term's predictor, whether it is random, and each column that it reads."""
    columns = [name for at in term.factors for name in design.factors[at].expression.columns]
    return {(design.predictor_of(term).name, design.is_random(term), name) for name in columns}


def _out_of_reach(
    full: Specification, restricted: Specification, panels: Sequence[Panels]
) -> Bools:
    """Mark the parameters that move the log hazards in ways that the full model cannot."""
    rates = restricted.graph.rate_names
    offered = _log_hazards(full, panels[0], rates)
    wanted = _log_hazards(restricted, panels[1], rates)
    wanted[-1] -= offered[-1]
    if full.design.stay or restricted.design.stay:  # a clock means nothing in another state
        during = np.vstack(
            panels[1].each.apply(lambda own, rows: own.during[rows], _some_rows(panels[1]))
        )
        graph = restricted.graph
        for at, at_risk in enumerate(during.T[graph.reported[graph.expanded.source]]):
            for own in (offered[:, at], wanted[:, at]):
                own[:, ~at_risk] = own[:, at_risk].sum(axis=1, keepdims=True) / max(
                    at_risk.sum(), 1
                )
    spread = np.linalg.norm(wanted - wanted.mean(axis=2, keepdims=True), axis=(1, 2))
    targets = wanted.reshape(len(wanted), -1).T
    span = offered[:-1].reshape(len(offered) - 1, -1).T
    span = span / np.maximum(np.linalg.norm(span, axis=0), np.finfo(float).tiny)
    missed = np.linalg.norm(targets - span @ np.linalg.lstsq(span, targets, rcond=1e-12)[0], axis=0)
    allowed = _ROUNDING * (1 + np.linalg.norm(targets, axis=0))
    if full.curves:
        allowed += _NEAR_A_SMOOTH * spread
    beyond = missed > allowed
    parameters = restricted.parameters
    marked = parameters.basis[:, beyond[:-1]].any(axis=1)
    if beyond[-1]:  # by the values at which either model holds its parameters
        held = np.array(full.design.names)[full.parameters.offset != 0]
        marked |= (parameters.offset != 0) | np.isin(restricted.design.names, held)
    return np.asarray(marked)


def _log_hazards(spec: Specification, panels: Panels, rates: Sequence[str]) -> Floats:
    """Return (each free parameter and lastly the fixed ones, rates, some intervals)."""
    matrix = np.hstack(panels.each.apply(_in_the_middle, spec.design, _some_rows(panels)))
    directions = np.vstack([spec.parameters.basis.T, spec.parameters.offset])
    table = spec.design.table(directions)[:, [spec.graph.rate_names.index(one) for one in rates]]
    return np.asarray(table @ matrix)


def _in_the_middle(panel: Panel, design: Design, rows: Ints) -> Floats:
    if not rows.size:
        return np.empty((design.width, 0))
    middles = (panel.time[rows] + panel.time[rows + 1]) / 2
    states = panel.during[rows] if design.stay else None
    return design.matrix(take(panel.columns, rows), middles, states=states)
