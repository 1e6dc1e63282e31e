"""From a request for a prediction to an Estimate."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, plain_numbers, require_level, shown, warn
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.fitting.record import Estimates
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.engine import Integrator, design_matrix, share_out
from statsmodels_msm.prediction.estimate import INTENSITY, Estimate, LabelledValues
from statsmodels_msm.prediction.profiles import Profiles, read_profiles
from statsmodels_msm.prediction.quantities import Quantity, generator
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.uncertainty import Uncertainty, plan_uncertainty
from statsmodels_msm.prediction.vetting import HOPELESS, absurd, vague_transitions
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.specification import Specification

_PROBES = 12  # times at which a hazard is asked whether it is vague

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
        if self.step is not None and not 0 < plain_numbers(self.step, "step") < np.inf:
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
        pattern = generator(self.spec.graph)[:, :, :-1]

        def parts(params: Floats) -> Parts:
            size = max(200_000 // (len(times) * len(params)), 1)
            for rows, columns, matrix in self._matrices(profiles, times, size):
                matrix, acting, rate, column = design.written_out(matrix, design.levels(columns))
                tables = np.zeros((len(params), len(design.graph.origin), len(matrix)))
                tables[:, rate, column] = params[:, acting]
                log_rates = (tables @ matrix).transpose(1, 2, 0)
                values = np.tensordot(pattern, np.exp(np.minimum(log_rates, 700)), axes=1)
                yield rows, values.reshape(*pattern.shape[:2], len(rows), len(times), -1)

        def compute(params: Floats) -> Floats:
            return _gathered(parts(params), profiles)

        values, own = compute(self._uncertainty.params), np.eye(len(states), dtype=bool)
        bounds = Range(np.where(own, -np.inf, 0), np.where(own, 0, np.inf))
        axes = _axes(profiles, times, states, states)
        found = self._labelled(INTENSITY, axes, values[..., 0], values, bounds)
        return self._finished(self._sound(found, compute, profiles, times), profiles, times)

    def _matrices(
        self, profiles: Profiles, times: Floats, size: int
    ) -> Iterator[tuple[Ints, Columns, Floats]]:
        """Yield `size` profiles at a time, with their covariates and design at these times."""
        for rows in share_out(self.spec.design, profiles.columns, profiles.count, size):
            when = np.tile(times, len(rows))
            columns = profiles.path.applied(take(profiles.columns, rows.repeat(len(times))), when)
            yield rows, columns, design_matrix(self.spec.design, columns, when)

    def integrate(self, quantity: Quantity, start: Any, end: Any, exog: Any) -> Estimate:
        """Return a quantity from `start` to each `end`."""
        first, ends = self._period(quantity, start, end)
        count = len(quantity.targets)
        profiles = self._profiles(exog, first, len(ends) * len(quantity.sources) * count)
        changes = profiles.path.times
        stops = np.union1d(ends, changes[(changes > first) & (changes < ends.max())])
        times = np.broadcast_to(np.append(first, stops), (profiles.count, len(stops) + 1))
        integrator = Integrator(
            self.spec, quantity, profiles.columns, times, profiles.path, self.step
        )
        integrator, wanted = integrator.refined(self.fit.params), np.searchsorted(stops, ends)
        whole = _gathered(integrator.in_parts(self.fit.params[None]), profiles)[:, wanted]
        values = point = whole[..., :count, :]

        def compute(params: Floats) -> Floats:
            parts = integrator.coarsened(params).in_parts(params)
            return _gathered(parts, profiles)[:, wanted, :, :count]

        if self._uncertainty.method != "none":
            values = compute(self._uncertainty.params)
            if self.method != "delta":
                unmoved = (values == values[..., :1]).all(axis=-1, keepdims=True)
                values = np.where(unmoved, point, values)
        axes = _axes(profiles, ends, quantity.sources, quantity.targets)
        found = self._labelled(
            quantity.title, axes, point[..., 0], values, quantity.range_after(ends - first)
        )
        found = self._sound(found, compute, profiles, self._probes(first, ends.max()))
        if quantity.aside:
            aside = np.broadcast_to(whole[..., count:, 0], found.value.shape)
            found = replace(found, extras={quantity.aside: aside})
        return self._finished(found, profiles, times[0])

    def _probes(self, start: float, end: float) -> Floats:
        """Return times from `start` to `end`, as far as the data go: beyond, nothing is absurd."""
        low, high = self.spec.span
        if not self.spec.design.varies:
            low, high = start, start + 1
        start, end = max(start, low), min(end, high)
        shares = np.linspace(1e-3, 1, _PROBES)
        return start + (end - start) * shares if end > start else np.empty(0)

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
        title, axes = "Function of the parameters", {"name": labels}
        return Estimate(self._labelled(title, axes, values[:, 0], values, Range()).vetted())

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

    def _labelled(
        self, title: str, axes: dict[str, pd.Index], point: Floats, values: Floats, bounds: Range
    ) -> LabelledValues:
        uncertainty, design, notes = self._uncertainty, self.spec.design, []
        samples, withheld = uncertainty.split(values)
        open_ = listing([design.names[found.param] for found in self.fit.findings], quote=False)
        if withheld.any():
            notes.append(
                f"Intervals are withheld for {withheld.sum():,} of the values, which depend on "
                f"unidentified parameters ({open_}). See diagnose()."
            )
            warn(notes[0], PredictionWarning)
        if uncertainty.k_flat:
            notes.append(
                f"Intervals hold the unidentified parameters ({open_}) where the fit left them."
            )
        if not self.fit.converged:
            notes.append("The fit did not converge.")
        return LabelledValues(
            title,
            design.time,
            axes,
            point,
            samples,
            withheld,
            uncertainty.method,
            uncertainty.key,
            self.alpha,
            bounds.shaped(point.shape),
            tuple(notes),
        )

    def _sound(
        self,
        found: LabelledValues,
        compute: Callable[[Floats], Floats],
        profiles: Profiles,
        times: Floats,
    ) -> LabelledValues:
        """Replace absurd draws, and point out intervals that nothing can make sound."""
        normal, slopes, notes = self._uncertainty.normal, found.samples, []
        if (normal is None and found.method != "delta") or not times.size:
            return found
        matrices = self._matrices(profiles, times, max(50_000 // len(times), 1))
        vague = vague_transitions(self.spec.design, self.fit, (matrix for *_, matrix in matrices))
        if not vague:
            return found
        cause = f"The data show few or no moves {listing(vague, quote=False)} in places"
        if normal is not None:
            delta = plan_uncertainty(self.fit, 1, None, "delta")
            slopes = delta.split(compute(delta.params))[0]
        error = np.linalg.norm(slopes, axis=-1) * found.range.steepness(found.value)
        hopeless = (error > HOPELESS) & ~found.withheld
        if normal is not None:
            linear = found.range.stepped(found.value, slopes @ normal.T)
            wild = absurd(found.samples, linear, hopeless) & ~found.withheld
            if wild.any():
                found = replace(found, samples=np.where(wild[..., None], linear, found.samples))
                notes.append(
                    f"{cause}, where normal draws of the log hazard are absurdly high. The draws "
                    f"of {(wild & (error > 0)).sum():,} of the values were therefore made by the "
                    f"delta "
                    "method, on the logit or log scale."
                )
        if hopeless.any():
            notes.append(
                f"{cause}, and {hopeless.sum():,} of the values rest on those places alone. Their "
                "intervals are too wide, as they ignore how much the lack of moves rules out. A "
                "bootstrap or a simpler hazard would narrow them."
            )
            if normal is not None:
                warn(notes[-1], PredictionWarning)
        return replace(found, notes=(*notes, *found.notes))

    def _finished(self, found: LabelledValues, profiles: Profiles, times: Floats) -> Estimate:
        notes = self._extrapolated(profiles, times)
        for note in notes:
            warn(note, PredictionWarning)
        notes += found.notes
        alive = np.max(found.extras.get("alive_at_end", 0))
        if alive > 0.01 and not self.spec.graph.living.all():
            notes.append(
                f"Up to {alive:.1%} are still alive at `end`; their later time is not counted."
            )
        return Estimate(replace(found, notes=tuple(notes), described=profiles.described).vetted())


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
    turned = ((own, part.transpose(2, 3, 0, 1, 4)) for own, part in parts)
    if profiles.shares is None:
        rows, values = zip(*turned, strict=True)
        return np.concatenate(values)[np.argsort(np.concatenate(rows))[profiles.which]]
    shares = profiles.shares
    return np.asarray(sum(np.einsum("p,p...->...", shares[r], v) for r, v in turned))[None]
