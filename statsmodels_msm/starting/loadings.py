"""Starts for a frailty's loadings, whose score is zero at zero and whose signs may differ."""

import numpy as np

from statsmodels_msm.fitting.parametrisation import Parametrisation
from statsmodels_msm.numerics.arrays import Floats

_SIZE = 0.7  # of a loading: about the middle of those that are reported
_MOST_PLANNED = 4  # patterns of signs. More are tried if these lead to different maxima


class LoadingStarts:
    """First all positive, then with one of them negative in turn, and then at random."""

    def __init__(self, parametrisation: Parametrisation) -> None:
        spec = parametrisation.spec
        loadings = spec.design.loadings
        basis = spec.parameters.basis[loadings]
        basis = basis[:, basis.any(axis=0)]
        self._to_cells = parametrisation.to_cells[:, loadings]
        self._offset = spec.parameters.offset[loadings]
        self._basis = basis
        # Unless a constraint fixes the sign of z, each pattern is as good as its opposite.
        signs = basis.shape[1] if self._offset.any() else max(basis.shape[1] - 1, 0)
        self.count = min(2 ** min(signs, _MOST_PLANNED), _MOST_PLANNED)

    def guess(self, at: int, rng: np.random.Generator) -> Floats:
        """Return what the loadings of one start add to the cells' coefficients."""
        free = np.full(self._basis.shape[1], _SIZE)
        if 0 < at < self.count:
            free[-at if at <= len(free) else slice(None)] *= -1
        elif at and free.size:
            free *= rng.choice([-1, 1], len(free)) * rng.lognormal(0, 0.5, len(free))
        return np.asarray(self._to_cells @ (self._basis @ free + self._offset))
