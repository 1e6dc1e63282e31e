"""The parameter values at which a quantity is computed, to give it an interval."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import require_choice, require_count
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.record import Estimates
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.specification.limits import require_within

_DELTA_STEP = 1e-4  # in standard errors
_SENSITIVE = 1e-3  # relative change over a unit step in a flat direction


def random_generator(rng: Any) -> np.random.Generator:
    """Accept a seed, a Generator, a RandomState, or None."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    return np.random.default_rng(rng)


class Refits:
    """Estimates from refits around one fit, which can stand in for normal draws."""

    def __init__(self, params: pd.DataFrame, centre: Floats) -> None:
        self.params, self._centre = params, centre


@dataclass(frozen=True)
class Uncertainty:
    """Rows of parameters: the estimate, steps along flat directions, then the draws."""

    params: Floats
    k_flat: int
    method: str  # 'simulation', 'delta', or 'none'
    key: str  # equal exactly when the draws correspond
    normal: Floats | None = None  # the standard normal numbers behind normal draws

    def split(self, values: Floats) -> tuple[Floats, Bools]:
        """From values with rows last, return the samples and what must be withheld.

        Under the delta method a sample is the change per standard error.
        """
        centre, edge = values[..., :1], 1 + 2 * self.k_flat
        with np.errstate(invalid="ignore"):
            moved = np.abs(values[..., 1:edge] - centre) > _SENSITIVE * np.abs(centre)
        samples = values[..., edge:]
        if self.method == "delta":
            up, down = np.split(samples, 2, axis=-1)
            samples = (up - down) / (2 * _DELTA_STEP)
        return samples, moved.sum(axis=-1) > 0

    def joined(self, value: Floats, samples: Floats) -> Floats:
        """Undo `split`, for values that no flat direction moves."""
        centre = value[..., None]
        if self.method == "delta":
            samples = centre + _DELTA_STEP * np.concatenate([samples, -samples], axis=-1)
        return np.concatenate([centre.repeat(1 + 2 * self.k_flat, axis=-1), samples], axis=-1)


def plan_uncertainty(fit: Estimates, draws: Any, rng: Any, method: str) -> Uncertainty:
    """Read `draws`, `rng` and `method`."""
    require_choice(method, ("simulation", "delta"), "method")
    normal = None
    if isinstance(draws, Refits):
        if method == "delta" or not np.array_equal(draws._centre, fit.params):
            raise SpecificationError(
                "Bootstrap draws must come from this fit, and go with method='simulation'."
            )
        drawn = draws.params.to_numpy()
    else:
        require_count(draws, 0, "draws")
        if draws == 0:
            return Uncertainty(fit.params[None], 0, "none", "")
        if method == "delta":
            drawn = fit.params + _DELTA_STEP * np.vstack([fit.root.T, -fit.root.T])
        else:
            require_count(draws, 2, "draws")
            require_within("values in one prediction", draws * len(fit.params), "Use fewer draws.")
            normal = random_generator(rng).standard_normal((draws, fit.root.shape[1]))
            drawn = fit.params + normal @ fit.root.T
    params = np.vstack([fit.params, fit.params + fit.flat.T, fit.params - fit.flat.T, drawn])
    key = hashlib.sha256(params.tobytes()).hexdigest()
    return Uncertainty(params, fit.flat.shape[1], method, key, normal)
