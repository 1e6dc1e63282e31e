"""From a request for a prediction to an Estimate."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, plain_numbers, require_level, warn
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.fitting.record import Estimates
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.plots.canvas import in_unit
from statsmodels_msm.prediction.engine import design_matrix, share_out
from statsmodels_msm.prediction.estimate import INTENSITY, Estimate, LabelledValues
from statsmodels_msm.prediction.journeys import Gathering, Journey, entry_rows
from statsmodels_msm.prediction.mixtures import Mixture, read_initial
from statsmodels_msm.prediction.periods import Period, read_period, read_times
from statsmodels_msm.prediction.profiles import Profiles, profile_table, read_profiles
from statsmodels_msm.prediction.quantities import Quantity, reported_generator
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.uncertainty import Uncertainty, plan_uncertainty
from statsmodels_msm.prediction.vetting import HOPELESS, absurd, vague_transitions
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.specification import Specification

_PROBES = 12  # times at which a hazard is asked whether it is vague

Compute = Callable[[Uncertainty], Floats]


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
    horizon: Any = None
    initial: Any = None

    def __post_init__(self) -> None:
        require_level(self.alpha)
        if self.step is not None and not 0 < plain_numbers(self.step, "step") < np.inf:
            raise SpecificationError(f"`step` must be a positive length; got {self.step}.")

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The parameters at which to compute."""
        return plan_uncertainty(self.fit, self.draws, self.rng, self.method)

    def alike(self, **changes: Any) -> "Predictor":
        """Return a predictor with other options, and the same draws."""
        other = replace(self, **changes)
        vars(other)["uncertainty"] = self.uncertainty
        return other

    def table(self, exog: Any, *named: Any) -> Table:
        """Return `exog` as a table. Without it, a table as `initial` gives the rows."""
        if isinstance(self.initial, pd.DataFrame) and (exog is None or isinstance(exog, Mapping)):
            frame = profile_table(self.spec, exog, *named, self.weights, self.horizon).frame
            if len(frame) == 1:
                return Table(frame.iloc[[0] * len(self.initial)].set_axis(self.initial.index))
        return profile_table(self.spec, exog, *named, self.weights, self.horizon, self.initial)

    def profiles(self, table: Table, first: float, values: int) -> Profiles:
        """Read the profiles, each of which is to get so many values."""
        profiles = read_profiles(self.spec, table, first, self.average, self.weights, self.path)
        require_within(
            "values in one prediction",
            float(values) * len(profiles.index) * len(self.uncertainty.params),
            "Pass draws=0, fewer draws or average=True, or predict a part of `exog` at a time.",
        )
        return profiles

    def mixture(self, table: Table, period: Period) -> Mixture | None:
        """Read `initial`."""
        return read_initial(self.spec, self.initial, table, period, self.uncertainty)

    def intensities(self, time: Any, exog: Any) -> Estimate:
        """Return Q at these times."""
        if self.horizon is not None:
            raise SpecificationError("Intensities are at a `time`, and have no `horizon`.")
        times, design, graph = read_times(time, "time"), self.spec.design, self.spec.graph
        states, table, rows = list(graph.states), self.table(exog), np.arange(len(graph.reported))
        profiles = self.profiles(table, times.min(), len(times) * len(states) ** 2)
        mixture = self.mixture(table, Period(times[None, :1], times[None], times))
        pattern = reported_generator(graph)[:, :, :-1]
        gather = Gathering(
            profiles.which[:, None], profiles.shares, rows, entry_rows(graph, rows)[0]
        )

        def parts(params: Floats) -> Iterator[tuple[Ints, Floats]]:
            size = max(200_000 // (len(times) * len(params)), 1)
            for own, columns, matrix in self._matrices(profiles, times, size):
                matrix, acting, rate, column = design.written_out(matrix, design.levels(columns))
                tables = np.zeros((len(params), len(graph.origin), len(matrix)))
                tables[:, rate, column] = params[:, acting]
                log_rates = (tables @ matrix).transpose(1, 2, 0)
                values = np.tensordot(pattern, np.exp(np.minimum(log_rates, 700)), axes=1)
                values = values.reshape(*pattern.shape[:2], len(own), len(times), -1)
                yield own, values.transpose(2, 3, 0, 1, 4)

        def compute(drawn: Uncertainty) -> Floats:
            return gather(parts(drawn.params), mixture.at(drawn) if mixture else None)

        values, own = compute(self.uncertainty), np.eye(len(states), dtype=bool)
        bounds = Range() if mixture else Range(np.where(own, -np.inf, 0), np.where(own, 0, np.inf))
        axes = named_axes(profiles, times, ["initial"] if mixture else states, states)
        found = self.labelled(INTENSITY, axes, values[..., 0], values, bounds)
        found = self.started(self.sound(found, compute, profiles, times), mixture)
        return self.finished(found, profiles, profiles.columns, times.min(), times.max())

    def _matrices(
        self, profiles: Profiles, times: Floats, size: int
    ) -> Iterator[tuple[Ints, Columns, Floats]]:
        """Yield `size` profiles at a time, with their covariates and design at these times."""
        for rows in share_out(self.spec.design, profiles.columns, profiles.count, size):
            when = np.tile(times, len(rows))
            columns = profiles.path.applied(take(profiles.columns, rows.repeat(len(times))), when)
            yield rows, columns, design_matrix(self.spec.design, columns, when)

    def integrate(
        self, quantity: Quantity, start: Any, end: Any, exog: Any, by_age: bool = False
    ) -> Estimate:
        """Return a quantity from each `start` to each `end`."""
        table, count = self.table(exog, start, end), len(quantity.targets)
        period = read_period(self.spec.roles, start, end, self.horizon, table, by_age)
        first, mixture = period.start.min(), self.mixture(table, period)
        profiles = self.profiles(table, first, len(period.labels) * len(quantity.rows) * count)
        journey = Journey(self.spec, quantity, profiles, period, self.step, self.fit.params)
        whole = journey.values(self.fit.params[None], mixture.at(None) if mixture else None)
        values = point = whole[..., :count, :]

        def compute(drawn: Uncertainty) -> Floats:
            return journey.values(drawn.params, mixture.at(drawn) if mixture else None, True)[
                ..., :count, :
            ]

        if self.uncertainty.method != "none":
            values = compute(self.uncertainty)
            if self.method != "delta":
                unmoved = (values == values[..., :1]).all(axis=-1, keepdims=True)
                values = np.where(unmoved, point, values)
        sources = ["initial"] if mixture else journey.sources
        axes, elapsed = (
            named_axes(profiles, period.labels, sources, quantity.targets),
            period.end - period.start,
        )
        bounds = quantity.range_after(elapsed.max(axis=0) if self.average else elapsed)
        found = self.labelled(quantity.title, axes, point[..., 0], values, bounds)
        found = self.sound(found, compute, profiles, self.probes(first, period.end.max()))
        found = replace(found, wording=quantity.wording)
        if quantity.aside:
            aside = np.broadcast_to(whole[..., count:, 0], found.value.shape)
            found = replace(found, extras={quantity.aside: aside})
        found, followed = self.started(self.dated(found, period), mixture), journey.integrator
        return self.finished(
            found, profiles, followed.columns, followed.times[:, 0], followed.times[:, -1]
        )

    def dated(self, found: LabelledValues, period: Period) -> LabelledValues:
        """Add the times of each value, where its labels do not give them."""
        shape = found.value.shape
        times = {
            name: np.broadcast_to(own[..., None, None], shape)
            for name, own in period.columns.items()
            if len(own) in (1, shape[0])
        }
        name = found.time_name
        if self.horizon is not None and "time" in period.columns:
            name = in_unit("Time since the start", name)
        return replace(found, extras=times | found.extras, by_row=period.by_age, time_name=name)

    def started(self, found: LabelledValues, mixture: Mixture | None) -> LabelledValues:
        """Add what follows from the starting states."""
        graph, notes = self.spec.graph, found.notes
        if graph.phases and (mixture is None or mixture.on_entry):
            phased = listing(graph.labels(graph.phased), quote=False)
            notes += (f"A subject who starts in state {phased} has just entered it.",)
        if mixture is None:
            return replace(found, notes=notes, by_row=False)
        withheld: Any = np.atleast_2d(mixture.withheld)
        withheld = (withheld.any(axis=0) if self.average else withheld)[..., None, None]
        return replace(
            found,
            notes=tuple(dict.fromkeys(notes + mixture.notes)),
            withheld=found.withheld | withheld,
            by_row=found.by_row or (mixture.by_row and not self.average),
        )

    def probes(self, start: float, end: float) -> Floats:
        """Return times from `start` to `end`, as far as the data go: beyond, nothing is absurd."""
        low, high = self.spec.span
        if not self.spec.design.varies:
            low, high = start, start + 1
        start, end = max(start, low), min(end, high)
        shares = np.linspace(1e-3, 1, _PROBES)
        return start + (end - start) * shares if end > start else np.empty(0)

    def function(self, function: Callable[[pd.Series], Any]) -> Estimate:
        """Return the user's own function of the parameters."""
        names = pd.Index(self.spec.design.names)
        found = [function(pd.Series(row, index=names)) for row in self.uncertainty.params]
        found = [pd.Series(one) if isinstance(one, dict) else one for one in found]
        values = np.array([np.ravel(one) for one in found], dtype=float).T
        if not np.isfinite(values[:, 0]).all():
            raise SpecificationError("The function must be finite at the estimates.")
        labels = found[0].index if isinstance(found[0], pd.Series) else pd.RangeIndex(len(values))
        title, axes = "Function of the parameters", {"name": labels}
        return Estimate(self.labelled(title, axes, values[:, 0], values, Range()).vetted())

    def _extrapolated(
        self, profiles: Profiles, columns: Columns, first: Any, last: Any
    ) -> list[str]:
        notes: list[str] = []
        count = len(next(iter(columns.values()), np.atleast_1d(first)))
        for time in [
            first,
            last,
            *(np.clip(change, first, last) for change in profiles.path.times),
        ]:
            when = np.broadcast_to(np.minimum(time, 1e300), count)
            notes += self.spec.design.extrapolation(profiles.path.applied(columns, when), when)
        return list(dict.fromkeys(notes))

    def labelled(
        self, title: str, axes: dict[str, pd.Index], point: Floats, values: Floats, bounds: Range
    ) -> LabelledValues:
        """Label the estimates, and their values at each row of the uncertainty's parameters."""
        uncertainty, design, notes = self.uncertainty, self.spec.design, []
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

    def sound(
        self,
        found: LabelledValues,
        compute: Compute,
        profiles: Profiles,
        times: Floats,
    ) -> LabelledValues:
        """Replace absurd draws, and point out intervals that nothing can make sound."""
        normal, slopes, notes = self.uncertainty.normal, found.samples, []
        if (normal is None and found.method != "delta") or not times.size:
            return found
        matrices = self._matrices(profiles, times, max(50_000 // len(times), 1))
        vague = vague_transitions(self.spec.design, self.fit, (matrix for *_, matrix in matrices))
        if not vague:
            return found
        cause = f"The data show few or no moves {listing(vague, quote=False)} in places"
        if normal is not None:
            delta = plan_uncertainty(self.fit, 1, None, "delta")
            slopes = delta.split(compute(delta))[0]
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

    def finished(
        self, found: LabelledValues, profiles: Profiles, columns: Columns, first: Any, last: Any
    ) -> Estimate:
        """Add the last notes, for rows with these covariates, followed between these times."""
        notes = self._extrapolated(profiles, columns, first, last)
        for note in notes:
            warn(note, PredictionWarning)
        notes += found.notes
        alive = np.max(found.extras.get("alive_at_end", 0))
        if alive > 0.01 and not self.spec.graph.living.all():
            notes.append(
                f"Up to {alive:.1%} are still alive at `end`; their later time is not counted."
            )
        return Estimate(replace(found, notes=tuple(notes), described=profiles.described).vetted())


def named_axes(
    profiles: Profiles, times: Floats, sources: list[Any], targets: list[Any]
) -> dict[str, pd.Index]:
    """Label the four axes of a prediction."""
    return {
        "profile": profiles.index,
        "time": pd.Index(times),
        "from": pd.Index(sources),
        "to": pd.Index(targets),
    }
