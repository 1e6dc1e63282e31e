"""Whether there are enough independent subjects or clusters for a sandwich or a bootstrap."""

from itertools import combinations

import numpy as np
from scipy import sparse
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.diagnosis.sampling_units import BY_THE_MODEL
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.objective import Objective

_FEW = 10  # independent PSUs, with which a 95% interval for a mean covers 90%
_NEARLY_ALL = 0.95  # of the information: in two PSUs a variance is halved, and in one it is lost
_PROBES = 3  # random directions, in which to look for the PSUs with most leverage
_SUSPECTS = 6  # PSUs whose leverage is then worked out
_STEP = 1e-3  # in standard errors
_MAINLY = 0.8  # of the largest correlation with a direction, for a parameter to be named


def warn_of_few_units(problem: PanelProblem, fit: FitOutput, method: str) -> None:
    """Warn if a method rests on too few PSUs, in all or for some parameter."""
    sampling = problem.sampling
    copies = sampling.psu_copies
    noun = sampling.noun
    subject = problem.panel.subject[problem.panel.opens]
    sizes = np.bincount(sampling.psu[subject], sampling.weights[subject], len(copies))
    count = int(copies.sum())
    effective = round(sizes.sum() ** 2 / np.sum(sizes**2 / copies))  # by Kish's rule
    parameters = fit.edf - fit.random_edf(problem.spec)
    harm = "so its standard errors can be far too small"
    if count < _FEW:
        cause = f"only {count} {noun}"
    elif effective < min(_FEW, count / 2):
        cause = f"{count:,} {noun} of such unequal size that they count as {effective}"
    elif count <= parameters:
        cause = f"only {count} {noun} for {parameters:.3g} parameters"
        harm = "so it finds no variance in some of their combinations"
    elif names := _resting_on_two(problem, fit):
        cause = f"one or two {noun} for {listing(names, quote=False)}"
        harm = "so its standard errors there can be far too small"
    else:
        return
    remedy = BY_THE_MODEL + sampling.more_psus
    warn(f"{method} rests on {cause}, {harm}. {remedy}.", InvalidTestWarning)


def _resting_on_two(problem: PanelProblem, fit: FitOutput) -> list[str]:
    """Name the parameters of any direction in which two PSUs hold nearly all the information."""
    size = problem.spec.parameters.basis.shape[1]  # random effects only follow the others
    if not (size and fit.converged):
        return []
    objective, position = problem.objective_at_fit(fit)
    root = observed_root(objective, position, fit)[:, :size]
    psu = problem.sampling.psu
    copies = problem.sampling.psu_copies
    each = (problem.sampling.weights / copies[psu], (np.arange(len(psu)), psu))
    members = sparse.csr_array(problem.partition.chains.membership @ sparse.csr_array(each))
    suspects = np.argsort(-_rough_leverages(objective, position, root, members))
    leverages = []
    for one in suspects[:_SUSPECTS]:
        weights = members[:, [one]].toarray().ravel()
        if (chains := np.flatnonzero(weights)).size:
            information = problem.part(chains, weights[chains], problem.spec).information(position)
            leverages += [np.nan_to_num(root.T @ (information @ root))] * int(min(copies[one], 2))
    named = problem.parametrisation.coordinates.jacobian @ root
    errors = np.maximum(np.linalg.norm(named, axis=1), np.finfo(float).tiny)
    common = problem.spec.parameters.effect < 0
    marked = np.zeros(len(named), dtype=bool)
    for first, second in combinations(leverages, 2):
        shares, directions = np.linalg.eigh(first + second)
        # A share well above 1 is no leverage, but noise in a curvature that is near zero.
        for direction in directions.T[np.abs(shares - 1) < 1 - _NEARLY_ALL]:
            correlation = np.where(common, np.abs(named @ direction) / errors, 0)
            marked |= correlation > _MAINLY * correlation.max()
    return problem.spec.design.shown_names(marked & ~fit.undetermined)


def _rough_leverages(
    objective: Objective, position: Floats, root: Floats, members: sparse.csr_array
) -> Floats:
    """Measure how far each PSU's score moves, in standard errors, as the estimates move."""
    cells = objective.coordinates.cells
    onto = cells.matrix @ root

    def scores(at: Floats) -> Floats:
        return np.asarray(objective.likelihood.scores(cells(at), members) @ onto)

    centre = scores(position)
    steps = _STEP * np.random.default_rng(0).normal(size=(_PROBES, root.shape[1])) @ root.T
    return np.sum([np.sum((scores(position + step) - centre) ** 2, axis=1) for step in steps], 0)
