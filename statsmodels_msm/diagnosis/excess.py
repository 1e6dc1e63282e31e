"""How to draw an excess over the background, which may be near zero.

On the log scale zero is no boundary, so nothing is unidentified. Yet the likelihood is level all
the way down to it, and falls steeply above. What is near normal is the cube root of all deaths, as
for any Poisson count, so an excess's level is drawn on that scale. Where it cannot be told from
zero, its other terms have no such scale: they are held, and get limits as at a boundary. Where it
is clear in all but vague in a stratum, such as a group or a band of time, each has its own level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from statsmodels_msm._messages import listing
from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.boundaries import boundary_limits
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.life_table import LOG_ZERO
from statsmodels_msm.specification.specification import Specification

_LIKE_ZERO = -1.96  # in standard errors: a draw that low leaves no excess, if it is slight
_VAGUE = 2.0  # the error of a log excess whose upper limit would be 50 times the estimate
_APART = 0.01  # of a flat direction: with less outside an excess's parameters, it is theirs
_MOST_INTERVALS = 5000  # are plenty for a mean
_SKEWED = 0.25  # the error of a log excess, below which the scale of its draws hardly matters
_MIDDLE = np.array([0.5])  # of each interval
_THROUGHOUT = np.linspace(0.02, 0.98, 12)  # of each, to meet every band of time that it crosses


@dataclass(frozen=True)
class Excess:
    """One excess hazard, or a stratum of it. Each array has an entry for each parameter."""

    name: str
    level: Floats  # the change that adds one to its log, and moves no other hazard
    slopes: Floats  # of the log of its deaths
    share: float  # of those and the background's together
    held: Bools

    def relabelled(self, matrix: Floats) -> "Excess":
        """Follow the parameters of hazards to the places that this matrix gives them."""
        level, slopes, held = np.array([self.level, self.slopes, self.held]) @ matrix.T
        return replace(self, level=level, slopes=slopes, held=held > 0)

    def holding(self, changes: Floats) -> Floats:
        """Move what rows of changes do to its deaths from the held parameters to its level."""
        dropped = changes * self.held
        return changes - dropped + np.outer(dropped @ self.slopes, self.level)

    def ratio(self, change: Floats | float) -> Floats:
        """Return the multiple of its deaths for a first-order change in their log. It may be <0."""
        step = self.share * np.asarray(change) / 3
        return np.asarray(1 + change * (1 + step + step**2 / 3))

    def drawn(self, changes: Floats) -> Floats:
        """Turn rows of normal changes to the parameters into draws."""
        change = changes @ self.slopes
        log_ratio = np.log(np.maximum(self.ratio(change), np.exp(LOG_ZERO)))
        return self.holding(changes) + np.outer(log_ratio - change, self.level)


class _Deaths(NamedTuple):
    """Those expected at some points of the follow-up, but for a common factor."""

    columns: Floats  # (parameters, columns of the design): which each adds to the log excess
    matrix: Floats  # (those columns, points)
    own: Floats
    background: Floats

    def strata(self, params: list[int]) -> Ints:
        """Return each point's stratum, by the values of these parameters' columns."""
        unrelated = np.sqrt(np.pi + np.arange(len(params)))
        key = unrelated @ self.columns[params] @ self.matrix
        return np.unique(key.round(9), return_inverse=True)[1]

    def excess(self, name: str, level: Floats, among: Bools | slice = slice(None)) -> Excess:
        """Describe the excess at some of the points, with nothing held."""
        own = self.own[among]
        slopes = self.columns @ (self.matrix[:, among] @ own) / (own.sum() or 1)
        share = own.sum() / (own + self.background[among]).sum() if own.size else 1
        return Excess(name, level, slopes, float(share), np.zeros(len(level), dtype=bool))


def excesses(problem: PanelProblem, fit: FitOutput, by_strata: bool = True) -> tuple[Excess, ...]:
    """Describe each excess whose level is free, and tied to no other hazard's."""
    spec = problem.spec
    found = []
    for rate, known, level, terms in _free_excesses(spec, fit):
        given = spec.design, fit.params, rate, known
        deaths = problem.panels.roughly(_deaths, *given, _MIDDLE)
        whole = deaths.excess(spec.graph.rate_names[rate], level)
        vanished = fit.undetermined[terms | (level != 0)].all()
        if not vanished and whole.ratio(_LIKE_ZERO * _error(whole, fit)) <= 0:
            found.append(replace(whole, held=terms))
        elif by_strata and terms.any():
            deaths = problem.panels.roughly(_deaths, *given, _THROUGHOUT)
            found += _vaguest(whole, _stratifications(spec, whole, terms, deaths), fit)
        else:
            found.append(whole)
    return tuple(found)


def _vaguest(whole: Excess, ways: Iterator[list[Excess]], fit: FitOutput) -> list[Excess]:
    """Pick the strata among which is the vaguest. One on a boundary has its limit instead."""
    worst = _SKEWED
    chosen = [whole]
    for strata in ways:
        error = max(_error(one, fit) for one in strata)
        if error > worst:
            worst = error
            chosen = strata
    return chosen


def _stratifications(
    spec: Specification, whole: Excess, terms: Bools, deaths: _Deaths
) -> Iterator[list[Excess]]:
    """Yield the ways to split an excess by one discrete term or by all, with free levels."""
    each = (list(term.params) for term in spec.design.terms if not spec.design.basis(term))
    own = [params for params in each if params and terms[params].all()]
    discrete = [params for params in own if deaths.strata(params).max(initial=0) == len(params)]
    if len(discrete) > 1:
        discrete.insert(0, [at for params in discrete for at in params])
    for params in discrete:
        stratum = deaths.strata(params)
        first = np.unique(stratum, return_index=True)[1]
        changes = np.vstack([whole.level, np.equal.outer(params, np.arange(len(terms)))])
        effects = changes @ deaths.columns @ deaths.matrix[:, first]
        if not np.linalg.matrix_rank(effects) == len(first) == len(changes):
            continue
        levels = np.linalg.solve(effects, changes)
        basis = spec.parameters.basis
        if np.allclose(basis @ np.linalg.lstsq(basis, levels.T, None)[0], levels.T):
            yield [deaths.excess(whole.name, one, stratum == j) for j, one in enumerate(levels)]


def _error(excess: Excess, fit: FitOutput) -> float:
    return float(np.linalg.norm(excess.slopes @ fit.root))


def _free_excesses(spec: Specification, fit: FitOutput) -> Iterator[tuple[int, int, Floats, Bools]]:
    """Yield each one's move, its background's, its level, and its own terms that have no prior."""
    graph = spec.graph
    if not graph.background:
        return
    basis = spec.parameters.basis
    tables = spec.design.table(basis.T)
    moves = np.count_nonzero(tables, axis=2) > 0
    rates = np.flatnonzero(np.isin(graph.origin, graph.background) & ~graph.known)
    for rate, known in zip(rates, np.flatnonzero(graph.known), strict=True):
        wanted = np.zeros(tables.shape[1:])
        wanted[rate, 0] = 1
        free = np.linalg.lstsq(tables.reshape(len(tables), wanted.size).T, wanted.ravel(), None)[0]
        level = (basis @ free).round(9)
        if np.allclose(spec.design.table(level), wanted):
            shared = ~moves[:, rate] | (moves.sum(axis=1) > 1)
            shared |= basis[fit.prior.params].any(axis=0)
            terms = basis.any(axis=1) & ~basis[:, shared].any(axis=1) & (level == 0)
            yield int(rate), int(known), level, terms


def _deaths(
    panel: Panel, design: Design, params: Floats, rate: int, known: int, along: Floats
) -> _Deaths:
    """Return an excess's deaths at these shares of the way along the intervals at risk."""
    graph = design.graph
    rows = panel.starts[panel.during[panel.starts, graph.reported[graph.expanded.source[rate]]]]
    rows = rows[:: len(rows) // _MOST_INTERVALS + 1]
    start, end = panel.time[[rows, rows + 1]]
    exposure = (end - start) * panel.weights[panel.subject[rows]]
    if not exposure.any():
        return _Deaths(np.empty((len(params), 0)), np.empty((0, 0)), np.empty(0), np.empty(0))
    times = (start[:, None] + np.outer(end - start, along))[exposure > 0]
    matrix = design_at(panel, design, rows[exposure > 0].repeat(len(along)), times.ravel())
    logs = (design.table(params) + design.known_table)[[rate, known]] @ matrix
    hazards = np.exp(np.maximum(logs - logs.max(), LOG_ZERO))
    acting = design.hazard_params[graph.acts[design.predictor[design.hazard_params], rate]]
    columns = np.zeros((len(params), len(matrix)))
    columns[acting, design.column[acting]] = 1
    return _Deaths(columns, matrix, *exposure[exposure > 0].repeat(len(along)) * hazards)


def limits_with(problem: PanelProblem, fit: FitOutput, found: tuple[Excess, ...]) -> Floats:
    """Return the boundaries' limits, taking each excess that has held terms as one of them."""
    slight = [one for one in found if one.held.any()]
    if not slight:
        return boundary_limits(problem, fit)
    basis = problem.spec.parameters.basis
    held = np.any([one.held for one in slight], axis=0)
    own = linalg.orth(np.column_stack([basis * held[:, None], *(one.level for one in slight)]))
    flat = fit.flat / np.linalg.norm(fit.flat, axis=0)
    others, sizes, _ = np.linalg.svd(flat - own @ (own.T @ flat), full_matrices=False)
    opened = replace(fit, flat=np.hstack([own, others[:, sizes > _APART]]))
    return boundary_limits(problem, opened, doubted=True)


def slight_excesses(problem: PanelProblem, fit: FitOutput) -> list[str]:
    """Name the excess hazards that are too slight for their standard errors to mean much."""
    names = [
        one.name
        for one in (excesses(problem, fit, by_strata=False) if fit.converged else ())
        if one.held.any() or _error(one, fit) > _VAGUE
        if not fit.undetermined[one.held | (one.level != 0)].any()  # which are named already
    ]
    note = (
        f"The excess of {listing(names, quote=False)} over the background cannot be told from "
        "zero. Its standard errors mean little, but the intervals of predictions allow for that. "
        'Any terms in it are fitted to a few deaths: keep its formula to "1".'
    )
    return [note] if names else []
