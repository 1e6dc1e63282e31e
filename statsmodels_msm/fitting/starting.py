"""Where a fit starts: crude rates, the user's values, or a fit to part of the data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_msm._messages import warn
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.optimisation.objective import Objective, Point
from statsmodels_msm.optimisation.scoring import Settings, maximise
from statsmodels_msm.specification.restrictions import read_params
from statsmodels_msm.starting.hidden import guesses

_HOPELESS = -1e3  # log-likelihood of the average chain
THIN_ABOVE = 12_000  # chains
_PILOT = Settings(maxiter=15, tol=0.5)


def starting_guesses(problem: PanelProblem, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield coefficients to start from, the likeliest to succeed first."""
    return guesses(problem, _crude_rates(problem), rng)


def starting_point(
    problem: PanelProblem, objective: Objective, given: Any, lambdas: Floats, settings: Settings
) -> Point:
    """Return the point to climb from."""
    coordinates, crude = (
        problem.coordinates,
        next(starting_guesses(problem, np.random.default_rng(0))),
    )
    position = coordinates.closest_to(crude)
    if given is not None:
        params = _completed(problem, given, coordinates.named(position), crude)
        point = objective.at(coordinates.closest_to(problem.to_cells @ params))
        # From rates that are absurd for the unit of time, no slope leads anywhere.
        count = (
            problem.panel.weights[problem.panel.subject] if problem.spec.hidden else problem.weights
        )
        plausible = point.loglike > _HOPELESS * count.sum()
        if point.finite and (plausible or not settings.maxiter):
            return point
        warn("`start_params` make the data all but impossible, and are not used.", ValueWarning)
    elif (
        len(problem.weights) > THIN_ABOVE
        and coordinates.size
        and not problem.effects
        and not problem.spec.hidden
    ):
        position = _from_pilot(problem, position, lambdas)
    point = objective.at(position)
    if not point.finite:
        raise SpecificationError(
            "The likelihood is zero at the starting values. Check the `constraints`, and any "
            "formula without an intercept."
        )
    return point


def _crude_rates(problem: PanelProblem) -> Floats:
    panel, graph = problem.panel, problem.spec.graph
    starts = panel.starts[:: max(len(panel.starts) // 200_000, 1)]
    masks = panel.codes.masks
    size = len(masks)
    length = panel.time[starts + 1] - panel.time[starts]
    # A few vast gaps say little about rates, and must not swamp the rest.
    length = np.minimum(length, 10 * np.quantile(length, 0.9))
    pair = panel.code[starts] * size + panel.code[starts + 1]
    weight = panel.weights[panel.subject[starts]] / problem.mean_weight
    tables = [np.bincount(pair, w, size**2).reshape(size, size) for w in (weight, weight * length)]
    # A censored row is taken as the nearest state that it may stand for.
    before = masks.argmax(axis=1)
    distance = np.where(masks[None], graph.distance[before][:, None, :], np.inf)
    moves, exposure = np.zeros((2, *graph.distance.shape))
    for total, table in zip((moves, exposure), tables, strict=True):
        np.add.at(total, (before[:, None], distance.argmin(axis=2)), table)
    rates = _along_shortest_paths(graph.source, graph.target, graph.distance, moves, exposure)
    lasting = panel.codes.lasting
    if (
        not problem.spec.observation.outcomes
        or np.mean(panel.codes.known[panel.code[starts]]) > 0.5
    ):
        return rates
    # No count shows these moves: say one to every other history, and deaths alike from all states.
    histories = np.sum(weight * ~np.roll(panel.opens, 1)[starts]) + 1
    events = np.where(lasting, histories / 2, moves.sum(axis=0) + 0.5)
    return np.log(events[graph.target] / exposure.sum())


def _along_shortest_paths(
    source: Ints, target: Ints, distance: Floats, moves: Floats, exposure: Floats
) -> Floats:
    """Estimate each log rate from counts of intervals and their total length.

    `moves` and `exposure` are by state at the start and state at the end. An
    interval's time is shared out along its shortest paths.
    """
    counts, time = np.zeros(len(source)), exposure.diagonal().copy()
    for first, last in zip(*np.nonzero(moves * np.isfinite(distance)), strict=True):
        hops = distance[first, last]
        on_path = distance[first, source] + 1 + distance[target, last] == hops
        if hops > 0:
            share = on_path * hops / on_path.sum()
            counts += share * moves[first, last]
            np.add.at(time, source, share * exposure[first, last] / (hops + 1))
            time[last] += exposure[first, last] / (hops + 1)
    # Half a move in one more typical interval keeps every rate positive and finite.
    typical = exposure.sum() / moves.sum()
    return np.log((counts + 0.5) / (time[source] + typical))


def _completed(problem: PanelProblem, given: Any, default: Floats, crude: Floats) -> Floats:
    """Fill in the values that the user left out."""
    design, parameters = problem.spec.design, problem.spec.parameters
    stated = read_params(given, design.names, "`start_params`", partial=True)
    for param in np.flatnonzero(~np.isnan(stated)).tolist():
        tied = parameters.tied_to(param)
        stated[tied] = np.where(np.isnan(stated[tied]), stated[param], stated[tied])
    params = np.where(np.isnan(stated), default, stated)
    # An intercept left out absorbs the stated effects, so that rates stay plausible.
    constants = np.flatnonzero(problem.cells.column == 0)
    shortfall = (crude - problem.to_cells @ params)[constants]
    shortfall[len(design.graph.origin) :] *= problem.spec.observation.units
    own, moved = design.links
    left_out = (np.isnan(stated) & (design.column == 0))[own]
    params[own[left_out]] += shortfall[moved[left_out]]
    return params


def _from_pilot(problem: PanelProblem, position: Floats, lambdas: Floats) -> Floats:
    """Take the first, long steps on a tenth of the chains."""
    pilot = problem.subsample(min(len(problem.weights) // 10, 50_000))
    point = pilot.at(position)
    if not point.finite:
        return position
    # A rare move may be absent from the part, so it is tethered to its crude rate.
    tether = pilot.penalty(lambdas).tethered(position, pilot.mean_weight)
    return maximise(pilot, tether, point, _PILOT).point.position
