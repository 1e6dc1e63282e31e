"""The bootstrap. Subjects drawn with replacement are the same blocks under other weights.

Random effects vary in two ways. Resampling shows a share of their variance: all of it if a level
is one PSU, and next to none if it spans many. The rest is drawn from the effects' law.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from operator import attrgetter, getitem, matmul
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm._messages import progress, require_count, require_level, warn
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.diagnosis.sampling import require_several_subjects, warn_of_few_units
from statsmodels_msm.exceptions import DataError, IdentificationWarning
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.sampling import SamplingDesign
from statsmodels_msm.inference.arguments import documented
from statsmodels_msm.likelihood.panels import dealt
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import reweighted
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.bordered import Symmetric, among, diagonalise
from statsmodels_msm.numerics.student import percentile_levels
from statsmodels_msm.numerics.threads import run_batches
from statsmodels_msm.optimisation.objective import Objective, Penalty
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise
from statsmodels_msm.prediction.uncertainty import Refits, Seed, random_generator
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.limits import LIMITS, require_within
from statsmodels_msm.specification.specification import Specification

_ByLevel: TypeAlias = dict[int, sparse.csr_array]  # for each variance, by its lambda

_TOL = 1e-3  # far below the bootstrap's own noise
_LEAST_LAMBDA = 1e-4  # an sd of 100, past which draws would overflow
_FEW_PSUS = 10  # in a level: with fewer, its refits show under 90% of its own effect's variance


class Bootstrap(Refits):
    """Refits to resampled subjects or clusters, as ``results.bootstrap()`` returns them.

    Pass it as ``draws=`` to any prediction.

    Attributes
    ----------
    params : DataFrame
        One row of estimates for each refit that converged.
    nrep : int
        The number of resamples.
    n_failed : int
        Refits that did not converge. They are left out of `params`.
    n_unidentified : int
        Refits in which more was unidentified than in the fit itself, as when a rare
        move is absent from a resample. They stay in `params`.
    """

    _t_df = np.inf  # a survey's, by which percentile intervals are widened

    def __init__(
        self, params: pd.DataFrame, nrep: int, n_unidentified: int, centre: Floats
    ) -> None:
        super().__init__(params, centre)
        self.nrep = nrep
        self.n_failed = nrep - len(params)
        self.n_unidentified = n_unidentified

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.nrep} refits, {self.n_failed} failed>"

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the refits."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the parameters over the refits."""
        return self.params.cov()

    @documented
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, with the limits in columns 0 and 1.

        For a survey, the percentiles lie as much further out as t's are than the normal's.
        """
        require_level(alpha)
        levels = list(percentile_levels(alpha, self._t_df))
        return self.params.quantile(levels).T.set_axis([0, 1], axis=1)


def bootstrap(
    problem: PanelProblem, fit: FitOutput, nrep: int, rng: Seed, pool: Executor | None, disp: bool
) -> Bootstrap:
    """Refit `nrep` resamples, with the bases, the mesh and the lambdas held."""
    generator = random_generator(rng)
    require_count(nrep, 2, "nrep", LIMITS["replicates"])
    remedy = 'Weights count subjects. For survey weights, use cov_type="cluster".'
    design = problem.sampling.design
    require_within("resampled subjects", design.ask(lambda own: own.psu_copies.sum()), remedy)
    problem.panels.refuse_executor(pool)
    require_several_subjects(problem.sampling, "The bootstrap")
    warn_of_few_units(problem, fit, "The bootstrap")
    if design.ask(getattr, "has_lost_clusters"):
        warn(
            "The file of this fit does not hold its clusters, so subjects are resampled. Fit "
            "again to resample clusters.",
            InvalidTestWarning,
        )
    seeds = generator.integers(2**63, size=nrep).tolist()
    refits = run_batches(_refits, _Resampling(problem, fit), seeds, pool, progress(disp))
    kept = {at: refit for at, refit in enumerate(refits) if refit is not None}
    failures = f"{nrep - len(kept)} of {nrep} bootstrap refits failed to converge"
    if len(kept) < 2:
        raise DataError(f"{failures}. Check that the fit itself converges, or raise its `maxiter`.")
    if len(kept) < nrep:
        warn(f"{failures}, and are left out.", ConvergenceWarning)
    if flatter := sum(k_flat > fit.flat.shape[1] for _, k_flat in kept.values()):
        warn(
            f"In {flatter} of {nrep} bootstrap refits a parameter went to a boundary. That "
            "inflates its `bse`; prefer the percentiles of `conf_int()`.",
            IdentificationWarning,
        )
    ends = (problem.parametrisation.coordinates.named(position) for position, _ in kept.values())
    rows = [problem.parametrisation.oriented(end, fit.prior) for end in ends]
    params = pd.DataFrame(rows, pd.Index(list(kept), name="refit"), list(problem.spec.design.names))
    found = Bootstrap(params, nrep, flatter, fit.params)
    found._t_df = fit.t_df
    return found


class _Resampling:
    """All that a worker needs for its refits, with the mesh and the lambdas of a fit."""

    def __init__(self, problem: PanelProblem, fit: FitOutput) -> None:
        self.objective, self.position = problem.objective_at_fit(fit)
        self.lambdas = fit.smoothing.lambdas
        self.memberships = problem.partitions.derive(attrgetter("membership"))
        self.design = problem.sampling.design
        self.subjects = problem.panels.subjects
        self.maxiter = fit.maxiter
        presence = problem.panels.each.derive(_presence, problem.spec)
        self.shares = self.design.derive(_level_shares, presence.joined(_side_by_side))

    def resample(self, seed: int) -> tuple[Objective, dict[int, Floats], np.random.Generator]:
        """Return a resample's objective, how often it has each level, and the generator after."""
        drawn = self.design.derive(_draw, self.shares, seed)
        weights = self.memberships.derive(matmul, dealt(drawn.derive(getitem, 0), self.subjects))
        likelihood = reweighted(self.objective.likelihood, weights)
        repeats, rng = drawn.ask(lambda own: own[1:])
        return replace(self.objective, likelihood=likelihood), repeats, rng


def _presence(panel: Panel, spec: Specification) -> _ByLevel:
    """Return the share of each subject's intervals in each level, as (levels, subjects)."""
    design = spec.design
    rows = np.flatnonzero(panel.opens)
    subject = panel.subject[rows]
    shares = 1 / np.bincount(subject)[subject]
    levels = design.levels(take(panel.columns, rows))
    found = {}
    for j, term in spec.variances.items():
        places = levels[design.random_terms.index(term)], subject
        found[j] = sparse.csr_array((shares, places), (len(term.params), len(panel.ids)))
    return found


def _side_by_side(parts: list[_ByLevel]) -> _ByLevel:
    return {j: sparse.hstack([own[j] for own in parts]) for j in parts[0]}


def _level_shares(design: SamplingDesign, presence: _ByLevel) -> _ByLevel:
    """Return each PSU's share of each level's subjects, as (levels, PSUs)."""
    shares = {}
    for j, own in presence.items():
        level, subject, part = sparse.find(own)
        weights = part * design.weights[subject]
        share = weights / np.bincount(level, weights)[level]
        shape = own.shape[0], len(design.psu_copies)
        shares[j] = sparse.csr_array((share, (level, design.psu[subject])), shape)
    return shares


def _shown(design: SamplingDesign, shares: _ByLevel) -> dict[int, Floats]:
    """Return the share of each effect's variance that resampling shows."""
    return {j: own.power(2) @ (1 / design.psu_copies) for j, own in shares.items()}


def _draw(design: SamplingDesign, shares: _ByLevel, seed: int) -> tuple[Any, ...]:
    rng = np.random.default_rng(seed)
    times = design.resample(rng)
    return design.weights * times[design.psu], {j: own @ times for j, own in shares.items()}, rng


def _refits(job: _Resampling, seeds: Sequence[int]) -> Iterator[tuple[Floats, int] | None]:
    """Yield where each seed's refit ends and how many directions are flat, or None if it fails."""
    penalty = job.objective.penalty(job.lambdas)
    shown = job.design.ask(_shown, job.shares)
    small = np.zeros(len(job.position), dtype=bool)
    for j, ridge in penalty.ridges.items():
        small[ridge.places] = shown[j] > 1.001 / _FEW_PSUS  # clear of rounding at exactly so many
    if small.any():
        effects = _SmallLevels(job.objective.information(job.position) + penalty.matrix, small)
    tol = _TOL / np.sqrt(max(job.objective.mean_weight, 1))  # as the errors shrink
    for seed in seeds:
        objective, repeats, rng = job.resample(seed)
        redrawn = _redrawn(penalty, repeats, shown, rng)
        start = Optimum(objective, redrawn, objective.at(job.position))
        optimum = maximise(start, Settings(job.maxiter, tol))
        position = optimum.point.position
        if small.any():
            position = job.position + effects.drawn(position - job.position, rng)
        yield (position, optimum.k_flat(objective.mean_weight)) if optimum.converged else None


def _redrawn(
    penalty: Penalty, repeats: dict[int, Floats], shown: dict[int, Floats], rng: np.random.Generator
) -> Penalty:
    """Return the penalty about centres that are drawn from the priors and the effects' laws.

    A bootstrap that held those centres would leave out the variance that they stand for. A level
    whose PSUs were drawn twice over is two levels, and is penalised twice.
    """
    ridges = {}
    for j, ridge in penalty.ridges.items():
        variance = np.maximum(1 - shown[j], 0) / max(penalty.strengths[j], _LEAST_LAMBDA)
        factor = ridge.factor * np.sqrt(np.where(repeats[j] > 0, repeats[j], 1))
        ridges[j] = ridge._replace(factor=factor, centre=rng.normal(0, np.sqrt(variance)))
    prior = penalty.prior and penalty.prior._replace(shift=rng.normal(penalty.prior.shift))
    return replace(penalty, ridges=ridges, prior=prior)


class _SmallLevels:
    """The effects of levels of few PSUs, of which a resample says little or nothing."""

    def __init__(self, curvature: Symmetric, small: Bools) -> None:
        self.curvature = curvature
        self.small = small
        values, self.axes = diagonalise(among(curvature, small))
        self.errors = np.abs(values) ** -0.5

    def drawn(self, step: Floats, rng: np.random.Generator) -> Floats:
        """Replace their part of a step by a draw given the rest, and their own real data."""
        others = np.where(self.small, 0, step)
        pull = np.where(self.small, -(self.curvature @ others), 0)
        deviates = self.errors * (pull @ self.axes) + rng.normal(size=len(step))
        return np.where(self.small, self.axes @ (self.errors * deviates), step)
