"""The bootstrap over subjects, and its result."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from statsmodels_msm._messages import require_count, require_level, warn
from statsmodels_msm.diagnosis.sampling_units import require_several_subjects
from statsmodels_msm.exceptions import DataError, IdentificationWarning
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.few_units import warn_of_few_units
from statsmodels_msm.inference.resampling import Resampling, refit_resamples
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.threads import run_batches
from statsmodels_msm.prediction.uncertainty import Refits
from statsmodels_msm.specification.limits import LIMITS, require_within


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

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, with the limits in columns 0 and 1.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        require_level(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)


def bootstrap(
    problem: PanelProblem,
    fit: FitOutput,
    nrep: int,
    rng: np.random.Generator,
    executor: Executor | None,
    report: Callable[[str], None] | None,
) -> Bootstrap:
    """Refit `nrep` resamples, with the bases, the mesh and the lambdas held."""
    require_count(nrep, 2, "nrep", LIMITS["replicates"])
    require_within(
        "resampled subjects",
        problem.sampling.psu_copies.sum(),
        'Weights count subjects. For survey weights, use cov_type="cluster".',
    )
    require_several_subjects(problem.sampling, "The bootstrap")
    warn_of_few_units(problem, fit, "The bootstrap")
    if problem.sampling.has_lost_clusters:
        warn(
            "The file of this fit does not hold its clusters, so subjects are resampled. Fit "
            "again to resample clusters.",
            InvalidTestWarning,
        )
    seeds = rng.integers(2**63, size=nrep).tolist()
    refits = run_batches(refit_resamples, Resampling.of(problem, fit), seeds, executor, report)
    kept = {at: refit for at, refit in enumerate(refits) if refit.converged}
    if len(kept) < 2:
        raise DataError(
            f"{nrep - len(kept)} of {nrep} bootstrap refits failed to converge. Check that "
            "the fit itself converges, or raise its `maxiter`."
        )
    if len(kept) < nrep:
        warn(
            f"{nrep - len(kept)} of {nrep} bootstrap refits failed to converge, and are left out.",
            ConvergenceWarning,
        )
    flatter = sum(refit.k_flat > fit.flat.shape[1] for refit in kept.values())
    if flatter:
        warn(
            f"In {flatter} of {nrep} bootstrap refits a parameter went to a boundary. That "
            "inflates its `bse`; prefer the percentiles of `conf_int()`.",
            IdentificationWarning,
        )
    params = pd.DataFrame(
        [problem.parametrisation.coordinates.named(refit.position) for refit in kept.values()],
        index=pd.Index(list(kept), name="refit"),
        columns=list(problem.spec.design.names),
    )
    return Bootstrap(params, nrep, flatter, fit.params)
