"""How a complex sample was drawn: what the user says of it, and what its table shows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from statsmodels_msm._messages import require_choice, shown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Ints
from statsmodels_msm.specification.labels import plain

_IN_R = {"fail": "raise", "adjust": "centre", "center": "centre", "certainty": "certain"}


@dataclass(frozen=True)
class Survey:
    r"""The design of a complex sample, for ``from_formula(..., survey=...)``.

    The model's `weights` are then sampling weights, at any scale, and may differ by row where the
    state is known. With :math:`z_{hi}` the weighted score of unit :math:`i` of the :math:`n_h` in
    stratum :math:`h`, the covariance is a sandwich about

    .. math:: B = \sum_h \frac{n_h}{n_h - 1} \sum_i (z_{hi} - \bar z_h)(z_{hi} - \bar z_h)'.

    Tests are by t and F, on the results' `df_design`.

    Parameters
    ----------
    strata : str, optional
        The column of strata. By default there is one.
    units : str, optional
        The column of primary sampling units, which may be numbered afresh in each stratum. By
        default each subject is one.
    subset : str, optional
        A boolean column that marks the subpopulation to fit. Keep the other subjects in the
        table, as their units count. They need only an id and the design's columns.
    lonely : {"raise", "centre", "certain"}
        A stratum of one unit is refused; or its unit is compared with the mean of all units; or
        it adds no variance.
    replicates : list of str, optional
        Columns of full replicate weights, in place of `strata` and `units`. The model is refitted
        with each.
    scale : float or list of float, optional
        What the replicates' squared deviations from the full estimate are multiplied by, before
        they are added: ``(n_h - 1) / n_h`` for a jackknife, ``1 / R`` for R balanced half-samples,
        and ``1 / (R * (1 - rho) ** 2)`` for Fay's method. One number, or one for each replicate.

    Examples
    --------
    >>> from statsmodels_msm import MultiStateMarkov
    >>> from statsmodels_msm.datasets import load_ageing
    >>> data = load_ageing(300).eval("region = id % 5").eval("town = id % 4")
    >>> model = MultiStateMarkov.from_formula(
    ...     "state ~ t", data, subject="id", death=5, survey=Survey("region", "town"),
    ...     transitions=["1<->2", "2<->3", "3<->4", "1->5", "2->5", "3->5", "4->5"],
    ... )
    >>> model.fit().df_design
    15
    """

    strata: Hashable | None = None
    units: Hashable | None = None
    subset: Hashable | None = None
    lonely: Literal["raise", "centre", "certain"] = "raise"
    replicates: Sequence[Hashable] | None = None
    scale: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for argument in ("strata", "units", "subset"):
            name = getattr(self, argument)
            if name is not None and not np.isscalar(name):
                raise SpecificationError(
                    f"In Survey, `{argument}` is the name of one column; got a "
                    f"{type(name).__name__}. Add its values to the table, and give their name."
                )
        if isinstance(self.lonely, str) and self.lonely in _IN_R:
            raise SpecificationError(f'In Survey, that is lonely="{_IN_R[self.lonely]}".')
        require_choice(self.lonely, ("raise", "centre", "certain"), "lonely")
        if self.replicates is None and self.scale is None:
            return
        names = _read_replicates(self.replicates)
        if self.strata is not None or self.units is not None:
            raise SpecificationError(
                "In Survey, `replicates` stand for the strata and the units. Give either them, or "
                "`strata` and `units`."
            )
        object.__setattr__(self, "replicates", names)
        object.__setattr__(self, "scale", _read_scale(self.scale, len(names)))


class Census(NamedTuple):
    """What the whole table shows of the design, before anybody is dropped."""

    sizes: Ints  # the units in each stratum, in whose order they are numbered. None by replicates
    df: int
    outside: int  # rows that are not in the subset
    weight_unit: float = 1.0  # the fitted subjects' mean weight, by which all weights are divided


def _read_replicates(given: Any) -> tuple[Hashable, ...]:
    names = tuple(map(plain, given)) if np.ndim(given) == 1 else ()
    if len(names) < 2 or len(set(names)) < len(names):
        raise SpecificationError(
            "In Survey, `scale` goes with `replicates`, which lists the names of two or more "
            'columns, each once. For those that begin alike, use list(data.filter(regex="^rep")).'
        )
    return names


def _read_scale(given: Any, count: int) -> float | tuple[float, ...]:
    try:
        scale = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        scale = np.array(np.nan)
    usable = scale.shape in ((), (count,)) and np.isfinite(scale).all()
    if not (usable and scale.min() >= 0 and scale.any()):
        raise SpecificationError(
            f"In Survey, `replicates` need a `scale`: one positive number, or one for each of the "
            f"{count}; got {shown(given)}. The survey's guide gives it. It is (n - 1) / n for a "
            f"jackknife of strata of n units, 1 / {count} for balanced half-samples, and "
            f"1 / ({count} * (1 - rho) ** 2) for Fay's method."
        )
    return tuple(scale.tolist()) if scale.ndim else float(scale)
