"""The flows of flows.py for hazards that depend on the time of entry: the renewal equation.

Time is cut into *panels*. Those who enter a state during a panel are shared among its Gauss nodes
by the nodes' Lagrange polynomials, and each share is a *cohort* that entered at its node. Cohort 0
was there at the start. Each is followed on steps of its own, and its exits are shared out in turn.
This is the transpose of collocation for the backward equation, so it is as accurate, though the
density of entries be infinite; and one pass serves every end. No probability is lost on any mesh.

Every move of a flow is a renewal. What its clock does among the rows (a discount, or a count of the
time elapsed) must commute with the moves.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from statsmodels_msm.numerics.arrays import Floats, Ints, first_of_run
from statsmodels_msm.numerics.flows import exponential
from statsmodels_msm.numerics.threads import check_stop, wide_product

_VAST = 200.0  # a log hazard: any higher could overflow
_GONE = 700.0  # a cumulative hazard that leaves nobody
_LEAK = 1e-12  # from a cycle of instant moves, which would otherwise have no solution


class Gauss(NamedTuple):
    """A rule on [0, 1]."""

    nodes: Floats
    weights: Floats
    to_lagrange: Floats  # from the values of Legendre's polynomials
    partial: Floats  # the weights of the integral from 0 to each node

    def lagrange(self, places: Floats) -> Floats:
        """Return the polynomial of each node at these places, on a new last axis."""
        values: Any = legendre.legvander(2 * places.ravel() - 1, len(self.nodes) - 1)
        return wide_product(self.to_lagrange.T, values.T).T.reshape(*places.shape, len(self.nodes))


@cache
def gauss(count: int) -> Gauss:
    """Return the rule with so many nodes."""
    nodes, weights = legendre.leggauss(count)
    to_lagrange: Any = np.linalg.inv(legendre.legvander(nodes, count - 1))
    partial = legendre.legval(nodes, legendre.legint(to_lagrange, lbnd=-1)).T
    return Gauss((nodes + 1) / 2, weights / 2, to_lagrange, partial / 2)


class Stays(NamedTuple):
    """One state's cohorts in one panel, as steps in time order within each cohort and profile."""

    cohorts: int  # so far, with those of this panel
    owner: Ints  # cohort * profiles + profile
    design: Floats  # (columns, points, steps)
    log_width: Floats  # (points, steps)
    basis: Floats  # (points, steps, nodes): the panel's Lagrange polynomials
    transitions: Ints  # those out of the state
    table: Floats  # their coefficients, as (transitions, columns, draws)


class _Fates(NamedTuple):
    """What becomes of a unit of each cohort in one panel."""

    slots: Ints  # in a pattern: the state's transitions, and then the clock
    flux: Floats  # moves and time spent, as (slots, cohorts, profiles, nodes, draws)
    lasting: Floats  # (cohorts, profiles, draws)


def _fates(stays: Stays, profiles: int) -> _Fates:
    points, steps = stays.log_width.shape
    count, columns, draws = stays.table.shape
    rule = gauss(points)
    flux = np.empty((count + 1, points, steps, draws))
    rates = flux[:-1]
    design = stays.design.reshape(columns, -1).T
    np.matmul(design, stays.table, out=rates.reshape(count, points * steps, draws))
    rates += stays.log_width[..., None]
    np.exp(np.minimum(rates, _VAST, out=rates), out=rates)
    flux[-1] = np.exp(stays.log_width)[..., None]
    total = rates.sum(axis=0).reshape(points, -1) + 1e-300
    whole = np.minimum(rule.weights @ total, _GONE).reshape(steps, draws)
    staying = wide_product(-rule.partial, total)
    staying -= staying.max(axis=0)
    np.exp(staying, out=staying)
    staying *= rule.weights[:, None]
    before = np.cumsum(whole, axis=0) - whole
    before -= before[np.maximum.accumulate(np.arange(steps) * first_of_run(stays.owner))]
    # The exits of a step add up to its loss of survivors, however fast they are.
    leaving = np.exp(-before) * -np.expm1(-whole)
    staying *= leaving.ravel() / np.einsum("pn,pn->n", staying, total)
    flux *= staying.reshape(points, steps, draws)
    shared = stays.basis.transpose(1, 2, 0) @ flux.transpose(0, 2, 1, 3)
    shape = (stays.cohorts, profiles)
    owners = (np.ones(steps), stays.owner, np.arange(steps + 1))
    gather = sparse.csc_array(owners, shape=(stays.cohorts * profiles, steps))
    nodes = stays.basis.shape[2]
    summed = np.stack([gather @ own.reshape(steps, nodes * draws) for own in shared])
    return _Fates(
        np.append(stays.transitions, -1),
        summed.reshape(count + 1, *shape, nodes, draws),
        np.exp(-(gather @ whole)).reshape(*shape, draws),
    )


def _clock_runs(clock: Floats, elapsed: Floats) -> Floats:
    """Return exp(clock * elapsed), as (rows, rows, ...)."""
    change = exponential(np.multiply.outer(clock, elapsed.ravel())) if clock.any() else 0 * clock
    whole = np.eye(len(clock))[..., None] + change.reshape(*clock.shape, -1)
    return np.broadcast_to(whole, (*clock.shape, elapsed.size)).reshape(
        *clock.shape, *elapsed.shape
    )


def row_states(pattern: Floats, source: Ints) -> Ints:
    """Return the state of each row of a flow, which its exits show."""
    return source[np.einsum("rrk->rk", pattern[:, : len(pattern), :-1]).argmin(axis=1)]


def renewals(pattern: Floats) -> Floats:
    """Return a flow's moves among its rows, as (from, to, slots)."""
    moves = np.maximum(pattern[:, : len(pattern)], 0)
    moves[..., -1] = 0
    return moves


class _Flow:
    """One flow on its way through the panels, from each of its rows."""

    def __init__(self, pattern: Floats, source: Ints, profiles: int, draws: int) -> None:
        rows = len(pattern)
        self.states = row_states(pattern, source)
        self.moves = renewals(pattern)
        self.clock = pattern[:, :rows, -1]
        self.rewards = pattern[:, rows:]
        self.entered = np.flatnonzero(self.moves.any(axis=(0, 2)))
        # For each row, (starts, cohorts, profiles, draws).
        self.present = [
            np.tile(own[:, None, None, None], (profiles, draws)) for own in np.eye(rows)
        ]
        self.earned = np.zeros((rows, self.rewards.shape[1], profiles, draws))
        self.busiest = 0.0  # the most entries that a subject has made in one panel

    def cross(self, fates: dict[int, _Fates], elapsed: Floats) -> None:
        """Cross a panel. Its (profiles, nodes) are so long after rewards begin, or before."""
        own = [fates[state] for state in self.states]
        flux = [
            np.einsum("scpd,kcpjd->kspjd", present, fate.flux[:, : present.shape[1]])
            for present, fate in zip(self.present, own, strict=True)
        ]
        nodes = elapsed.shape[1]
        for row, entrants in zip(self.entered, self._entrants(own, flux), strict=True):
            flux[row] += np.einsum("scpd,kcpjd->kspjd", entrants, own[row].flux[:, -nodes:])
            self.present[row] = np.concatenate([self.present[row], entrants], axis=1)
        for present, fate in zip(self.present, own, strict=True):
            present *= fate.lasting[: present.shape[1]]
        if self.rewards.size:
            runs = _clock_runs(self.clock, elapsed.clip(0)) * (elapsed > 0)
            worth = np.einsum("rtpj,twk->rkwpj", runs, self.rewards)
            for fate, moved, paid in zip(own, flux, worth, strict=True):
                self.earned += np.einsum("kspjd,kwpj->swpd", moved, paid[fate.slots])

    def _entrants(self, fates: list[_Fates], flux: list[Floats]) -> Floats:
        """Return the panel's new cohorts, as (entered rows, starts, nodes, profiles, draws)."""
        count = len(self.entered)
        if not count:
            return np.empty(0)
        _, starts, profiles, nodes, draws = flux[0].shape
        moves = [self.moves[row, self.entered][:, fate.slots] for row, fate in enumerate(fates)]
        first = np.einsum("rk,kspjd->rsjpd", np.hstack(moves), np.concatenate(flux))
        if not self.moves[self.entered].any():
            return np.asarray(first)
        again = [
            np.einsum("rk,kipjd->pdrji", moves[row], fates[row].flux[:, -nodes:])
            for row in self.entered
        ]
        size = count * nodes
        system = (1 + _LEAK) * np.eye(size) - np.stack(again, axis=4).reshape(-1, size, size)
        found = np.linalg.solve(system, first.transpose(3, 4, 0, 2, 1).reshape(-1, size, starts))
        self.busiest = max(self.busiest, np.abs(found).sum(axis=1).max())
        return found.reshape(profiles, draws, count, nodes, starts).transpose(2, 4, 3, 0, 1)

    def now(self, elapsed: Floats) -> Floats:
        """Return the top rows of the flow's exponential, as (rows, columns, profiles, draws)."""
        present = np.stack([own.sum(axis=1) for own in self.present], axis=1)
        present = np.einsum("srpd,rtp->stpd", present, _clock_runs(self.clock, elapsed.clip(0)))
        return np.concatenate([present, self.earned], axis=1)


def integrate(
    panels: Iterable[dict[int, Stays]],
    edges: Floats,
    ends: Ints,
    patterns: list[Floats],
    source: Ints,
    draws: int,
) -> tuple[list[Floats], float]:
    """Return what `flows.integrate` does, and the most entries that one panel had to hold.

    Each panel has the stays of each state. `edges` is (profiles, panels + 1), counted from when
    rewards and the flows' clock begin, which must be one of them.
    `ends` picks (profiles, spans) among them.
    """
    flows = [_Flow(pattern, source, len(edges), draws) for pattern in patterns]
    results = [flow.now(edges[:, 0])[:, :, :, None].repeat(ends.shape[1], 3) for flow in flows]
    for at, stays in enumerate(panels):
        check_stop()
        fates = {state: _fates(own, len(edges)) for state, own in stays.items()}
        nodes = gauss(next(iter(stays.values())).basis.shape[2]).nodes
        elapsed = edges[:, [at]] + np.diff(edges[:, at : at + 2]) * nodes
        profile, span = np.nonzero(ends == at + 1)
        for flow, result in zip(flows, results, strict=True):
            flow.cross(fates, elapsed)
            if span.size:
                result[:, :, profile, span] = flow.now(edges[:, at + 1])[:, :, profile]
    return results, max(flow.busiest for flow in flows)
