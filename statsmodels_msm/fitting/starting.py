"""The point that a fit starts from: a guess, the user's values, or a fit to part of the data."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_msm._messages import warn
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.fitting.problem import Problem, StartingValues
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.maxima import StartJob
from statsmodels_msm.optimisation.objective import Point
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise
from statsmodels_msm.specification.restrictions import read_params

_HOPELESS = -1e3  # the mean log-likelihood of an observation, from which no slope leads anywhere
_PILOT = Settings(maxiter=15, tol=0.5)  # more would only fit the subsample's own noise
_PILOT_SHARE = 0.1  # of the terms, so that all its steps cost less than two on the whole
_LARGEST_PILOT = 50_000  # terms: enough for the long first steps of any fit


def starting_point(problem: Problem, starting: StartingValues, job: StartJob, given: Any) -> Point:
    """Return the point to maximise from."""
    parametrisation = problem.parametrisation
    guess = next(starting.guesses(np.random.default_rng(0)))
    position = parametrisation.coordinates.closest_to(guess)
    if given is not None:
        params = _completed(parametrisation, given, guess)
        point = job.objective.at(parametrisation.position(params))
        plausible = point.loglike > _HOPELESS * starting.observations
        if point.finite and (plausible or not job.settings.maxiter):
            return point
        warn("`start_params` make the data all but impossible, and are not used.", ValueWarning)
    elif position.size and not starting.multimodal:
        position = _from_pilot(problem, position, job.lambdas)
    point = job.objective.at(position)
    if not point.finite:
        raise SpecificationError(
            "The likelihood is zero at the starting values. Check the `constraints`, and any "
            "formula without an intercept."
        )
    return point


def _completed(parametrisation: Parametrisation, given: Any, guess: Floats) -> Floats:
    """Fill in the values that the user left out."""
    spec, coordinates = parametrisation.spec, parametrisation.coordinates
    design = spec.design
    stated = read_params(given, design.names, "`start_params`", partial=True)
    for param in np.flatnonzero(~np.isnan(stated)).tolist():
        tied = spec.parameters.tied_to(param)
        stated[tied] = np.where(np.isnan(stated[tied]), stated[param], stated[tied])
    params = np.where(np.isnan(stated), coordinates.named(coordinates.closest_to(guess)), stated)
    # An intercept left out absorbs the stated effects, so that rates stay plausible.
    constants = np.flatnonzero(parametrisation.cells.column == 0)
    shortfall = (guess - parametrisation.to_cells @ params)[constants]
    shortfall[design.emission_rows] *= spec.observation.units
    own, moved = design.links
    left_out = (np.isnan(stated) & (design.column == 0))[own]
    params[own[left_out]] += shortfall[moved[left_out]]
    return params


def _from_pilot(problem: Problem, position: Floats, lambdas: Floats) -> Floats:
    """Take the first, long steps on a subsample."""
    count = int(len(problem.coarsest.weights) * _PILOT_SHARE)
    pilot = problem.subsample(min(count, _LARGEST_PILOT))
    if pilot is None or not (point := pilot.at(position)).finite:
        return position
    # A rare move may be absent from the subsample, so it is tethered to its crude rate.
    tether = pilot.penalty(lambdas).tethered(position, pilot.mean_weight)
    return maximise(Optimum(pilot, tether, point), _PILOT).point.position
