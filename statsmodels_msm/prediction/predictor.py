"""From a request for a prediction to an Estimate."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, require_level, shown, warn
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.fitting.record import Estimates
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.engine import Integrator, design_matrix
from statsmodels_msm.prediction.estimate import INTENSITY, Estimate, LabelledValues
from statsmodels_msm.prediction.profiles import Profiles, read_profiles
from statsmodels_msm.prediction.quantities import Quantity, generator
from statsmodels_msm.prediction.uncertainty import Refits, Uncertainty, plan_uncertainty
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.specification import Specification

_VAGUE = 3.0

Parts = Iterable[tuple[Ints, Floats]]


def read_times(given: Any, argument: str, endless: bool = False) -> Floats:
    """Read a time or an array of them."""
    times = np.atleast_1d(np.asarray(given))
    numeric = times.dtype.kind in "iuf" and times.ndim == 1 and times.size
    if numeric and (np.isfinite(times) | (endless & (times > 0))).all():
        return times.astype(float)
    raise SpecificationError(
        f"`{argument}` must be a finite number or an array of them, on the scale of the time "
        f"column (with dates, in `time_unit` since `time_origin`); got {shown(given)}."
    )


@dataclass(frozen=True)
class Predictor:
    """A fit, and the options that every prediction takes."""

    spec: Specification
    fit: Estimates
    draws: Any = 1000
    rng: Any = 0
    alpha: float = 0.05
    method: str = "simulation"
    average: bool = False
    weights: Any = None
    path: Any = None
    step: float | None = None

    def __post_init__(self) -> None:
        require_level(self.alpha)
        if self.step is not None and not 0 < self.step < np.inf:
            raise SpecificationError(f"`step` must be a positive length; got {self.step}.")

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return plan_uncertainty(self.fit, self.draws, self.rng, self.method)

    def _profiles(self, exog: Any, first: float, values: int) -> Profiles:
        profiles = read_profiles(self.spec, exog, first, self.average, self.weights, self.path)
        require_within(
            "values in one prediction",
            float(values) * len(profiles.index) * len(self._uncertainty.params),
            "Pass draws=0, fewer draws or average=True, or predict a part of `exog` at a time.",
        )
        return profiles

    def intensities(self, time: Any, exog: Any) -> Estimate:
        """Return Q at these times."""
        times, design = read_times(time, "time"), self.spec.design
        states = list(self.spec.graph.states)
        profiles = self._profiles(exog, times.min(), len(times) * len(states) ** 2)
        tables = design.table(self._uncertainty.params)
        pattern = generator(self.spec.graph)[:, :, :-1]
        size = max(200_000 // (len(times) * len(tables)), 1)

        def parts() -> Parts:
            for at in range(0, profiles.count, size):
                rows = np.arange(at, min(at + size, profiles.count))
                when = np.tile(times, len(rows))
                columns = profiles.path.applied(
                    take(profiles.columns, rows.repeat(len(times))), when
                )
                log_rates = (tables @ design_matrix(design, columns, when)).transpose(1, 2, 0)
                values = np.tensordot(pattern, np.exp(np.minimum(log_rates, 700)), axes=1)
                yield rows, values.reshape(*pattern.shape[:2], len(rows), len(times), -1)

        values = _gathered(parts(), profiles)
        axes = _axes(profiles, times, states, states)
        notes = self._extrapolated(profiles, times)
        return self._estimate(INTENSITY, axes, values[..., 0], values, notes)

    def integrate(self, quantity: Quantity, start: Any, end: Any, exog: Any) -> Estimate:
        """Return a quantity from `start` to each `end`."""
        first, ends = self._period(quantity, start, end)
        cells = len(ends) * len(quantity.sources) * len(quantity.targets)
        profiles = self._profiles(exog, first, cells)
        changes = profiles.path.times
        stops = np.union1d(ends, changes[(changes > first) & (changes < ends.max())])
        times = np.broadcast_to(np.append(first, stops), (profiles.count, len(stops) + 1))
        integrator = Integrator(
            self.spec, quantity, profiles.columns, times, profiles.path, self.step
        )
        integrator, wanted = integrator.refined(self.fit.params), np.searchsorted(stops, ends)
        values = point = _gathered(integrator.in_parts(self.fit.params[None]), profiles)[:, wanted]
        if self._uncertainty.method != "none":
            rough = integrator.coarsened(self._uncertainty.params)
            values = _gathered(rough.in_parts(self._uncertainty.params), profiles)[:, wanted]
            if self.method != "delta":
                unmoved = (values == values[..., :1]).all(axis=-1, keepdims=True)
                values = np.where(unmoved, point, values)
        axes = _axes(profiles, ends, quantity.sources, quantity.targets)
        notes = self._extrapolated(profiles, times[0]) + self._vague(profiles, first)
        return self._estimate(quantity.title, axes, point[..., 0], values, notes)

    def _period(self, quantity: Quantity, start: Any, end: Any) -> tuple[float, Floats]:
        starts, ends = read_times(start, "start"), read_times(end, "end", endless=True)
        if len(starts) > 1 or ends.min() < starts[0]:
            raise SpecificationError("`start` must be one time, and no `end` may come before it.")
        if np.isinf(ends).any():
            if self.spec.design.varies:
                raise SpecificationError(
                    "An infinite horizon needs constant hazards, and these vary with time. "
                    "Give a finite `end`, late enough for the purpose."
                )
            if not all(flow.ends for flow in quantity.flows):
                raise SpecificationError(
                    "An infinite horizon needs an absorbing state that can be reached from "
                    "every other. Give a finite `end`."
                )
        return float(starts[0]), ends

    def function(self, function: Callable[[pd.Series], Any]) -> Estimate:
        """Return the user's own function of the parameters."""
        names = pd.Index(self.spec.design.names)
        found = [function(pd.Series(row, index=names)) for row in self._uncertainty.params]
        found = [pd.Series(one) if isinstance(one, dict) else one for one in found]
        values = np.array([np.ravel(one) for one in found], dtype=float).T
        if not np.isfinite(values[:, 0]).all():
            raise SpecificationError("The function must be finite at the estimates.")
        labels = found[0].index if isinstance(found[0], pd.Series) else pd.RangeIndex(len(values))
        return self._estimate(
            "Function of the parameters", {"name": labels}, values[:, 0], values, []
        )

    def _extrapolated(self, profiles: Profiles, times: Floats) -> list[str]:
        design, finite = self.spec.design, times[np.isfinite(times)]
        changes = profiles.path.times
        notes: list[str] = []
        for time in [
            finite.min(),
            times.max(),
            *changes[(changes > finite.min()) & (changes < times.max())],
        ]:
            when = np.full(profiles.count, min(time, 1e300))
            notes += design.extrapolation(profiles.path.applied(profiles.columns, when), when)
        return list(dict.fromkeys(notes))

    def _vague(self, profiles: Profiles, start: float) -> list[str]:
        """Point out hazards so ill determined that normal draws of their logs run wild."""
        if self._uncertainty.method != "simulation" or isinstance(self.draws, Refits):
            return []
        design, rows = self.spec.design, np.arange(min(profiles.count, 100))
        when = np.full(len(rows), start + self.spec.longest_step / 8)
        matrix = design_matrix(
            design, profiles.path.applied(take(profiles.columns, rows), when), when
        )
        error = np.linalg.norm(design.table(self.fit.root.T) @ matrix, axis=0).max(axis=1)
        error[design.transition[[finding.param for finding in self.fit.findings]]] = 0
        names = [design.graph.names[at] for at in np.flatnonzero(error > _VAGUE)]
        if not names:
            return []
        return [
            f"The log hazard of {listing(names, quote=False)} has a standard error above "
            f"{_VAGUE:g}, so some draws of it are absurdly high and the intervals too wide. "
            'Use method="delta" or a bootstrap, or simplify the model.'
        ]

    def _estimate(
        self, title: str, axes: dict[str, pd.Index], point: Floats, values: Floats, notes: list[str]
    ) -> Estimate:
        uncertainty, design = self._uncertainty, self.spec.design
        samples, withheld = uncertainty.split(values)
        open_ = listing([design.names[found.param] for found in self.fit.findings], quote=False)
        if withheld.any():
            notes.append(
                f"Intervals are withheld for {withheld.sum():,} of the values, which depend on "
                f"unidentified parameters ({open_}). See diagnose()."
            )
        for note in notes:
            warn(note, PredictionWarning)
        if uncertainty.k_flat:
            notes.append(
                f"Intervals hold the unidentified parameters ({open_}) where the fit left them."
            )
        if not self.fit.converged:
            notes.append("The fit did not converge.")
        cells = LabelledValues(
            title,
            design.time,
            axes,
            point,
            samples,
            withheld,
            uncertainty.method,
            uncertainty.key,
            self.alpha,
            tuple(notes),
        )
        return Estimate(cells.vetted())


def _axes(
    profiles: Profiles, times: Floats, sources: list[Any], targets: list[Any]
) -> dict[str, pd.Index]:
    return {
        "profile": profiles.index,
        "time": pd.Index(times),
        "from": pd.Index(sources),
        "to": pd.Index(targets),
    }


def _gathered(parts: Parts, profiles: Profiles) -> Floats:
    """Join or average the engine's parts, as (profiles, times, from, to, draws)."""
    turned = ((rows, values.transpose(2, 3, 0, 1, 4)) for rows, values in parts)
    if profiles.shares is None:
        return np.concatenate([values for _, values in turned])[profiles.which]
    shares = profiles.shares
    return np.asarray(sum(np.einsum("p,p...->...", shares[r], v) for r, v in turned))[None]


def with_survival_aside(estimate: Estimate) -> Estimate:
    """Move a life expectancy's last column, survival to the end, beside the rest."""
    cells = estimate._values
    value = cells.value[..., :-1]
    alive = np.broadcast_to(cells.value[..., -1:], value.shape)
    notes = cells.notes
    if alive.max() > 0.01:
        share = f"{alive.max():.1%}"
        notes += (f"Up to {share} are still alive at `end`; their later time is not counted.",)
    return Estimate(
        replace(
            cells,
            axes={**cells.axes, "to": cells.axes["to"][:-1]},
            value=value,
            samples=cells.samples[..., :-1, :],
            withheld=cells.withheld[..., :-1],
            notes=notes,
            extras={"alive_at_end": alive},
        )
    )
