"""From a request for a prediction to an Estimate."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing
from statsmodels_msm.data.table import Table
from statsmodels_msm.diagnosis.boundaries import events_allowed
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import NO_EXCESS, Estimates, FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.plots.canvas import in_unit
from statsmodels_msm.prediction import cautions, frailty_option, stays
from statsmodels_msm.prediction.averaging import EffectSpread, Rows, Summation, quotient
from statsmodels_msm.prediction.cautions import Compute, checked_draws, vague_transitions
from statsmodels_msm.prediction.engine import Integrator, design_matrix, share_out
from statsmodels_msm.prediction.estimate import INTENSITY, Estimate
from statsmodels_msm.prediction.histories import Histories
from statsmodels_msm.prediction.initial import InitialDistribution, is_by_age, read_initial
from statsmodels_msm.prediction.options import THROUGH_TIME, Settings
from statsmodels_msm.prediction.periods import Period
from statsmodels_msm.prediction.profiles import STAYED, Profiles, profile_table, read_profiles
from statsmodels_msm.prediction.quantities import Quantity
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.renewal import RenewalIntegrator
from statsmodels_msm.prediction.uncertainty import (
    Auxiliary,
    DrawTable,
    Uncertainty,
    is_open,
    is_settled,
)
from statsmodels_msm.prediction.values import LabelledValues
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED

_PROBES = 12  # times at which a hazard is asked whether it is vague
_MANY_ALIVE = 0.01  # a share at `end` whose later time would show in an expectancy


@dataclass(frozen=True)
class PredictionContext(Settings):
    """A fit, what is known of its subjects, and the options that every prediction takes."""

    spec: Specification
    fit: Estimates
    problem: Callable[[], PanelProblem]  # asked for late, as most predictions need no rows
    sample: SampleSummary | None = None
    fit_notes: tuple[str, ...] = ()  # cautions of the fit that bear on every prediction
    auxiliary: Auxiliary = Auxiliary()  # noqa: RUF009
    fitted: Specification | None = None  # with the visits and any background, which the past had

    def __post_init__(self) -> None:
        super().__post_init__()
        spec = self.spec.unobserved
        object.__setattr__(self, "fitted", self.fitted or self.spec)
        object.__setattr__(self, "spec", spec if self.background else spec.net)

    @cached_property
    def point(self) -> Uncertainty:
        """The estimates alone."""
        excesses = self.sample.excesses if self.sample else ()
        point = Uncertainty(self.fit, k_variances=len(self.spec.variances), excesses=excesses)
        if isinstance(self.draws, DrawTable) and len(self.draws.params) == 1:
            return point.planned(self.draws, self.rng, self.method, None)
        return point

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The parameters at which to compute."""
        limits = self.sample.limits if self.sample else None
        drawn = self.point.planned(self.draws, self.rng, self.method, limits)
        given = self.initial._values if isinstance(self.initial, Estimate) else self
        return drawn.widened(given.auxiliary)

    def refuse_time(self, names: Iterable[str] = THROUGH_TIME) -> None:
        """Refuse the options that mean nothing to a value which does not follow anybody in time."""
        for name in names:
            if getattr(self, name) is not None:
                raise SpecificationError(f"`{name}` is for predictions through time. Leave it out.")

    def or_zero(self, time: Any) -> Any:
        """Let a time be left out if no hazard depends on it."""
        return 0.0 if time is None and self.spec.design.constant else time

    def table(self, exog: Any, *named: Any) -> Table:
        """Return `exog` as a table. Without it, a table as `initial` gives the rows."""
        stays.require_usable(self.spec, self)
        initial = self.initial
        named = (*named, self.weights, self.horizon, self.stayed)
        if frailty := self.spec.design.frailty:
            named += (frailty.group,)
        if self.has_histories:
            named += (self.spec.roles.subject,)
        if not isinstance(initial, pd.DataFrame) or is_by_age(self.spec, initial):
            return profile_table(self.spec, exog, *named, initial)
        table = profile_table(self.spec, exog, *named)
        if len(table.frame) == 1 and (exog is None or isinstance(exog, Mapping)):
            return Table(table.frame.iloc[[0] * len(initial)].set_axis(initial.index))
        return table

    def profiles(self, table: Table, first: float, values: int) -> Profiles:
        """Read the profiles, each of which is to get so many values."""
        past = None
        if self.has_histories:
            past = Histories(self.fitted or self.spec, self.fit.params, self.stayed, table)
        profiles = read_profiles(self.spec, table, first, self, self.spec.design.types, past)
        count = float(values) * len(profiles.index) * len(self.uncertainty.params)
        remedy = "Pass draws=0, fewer draws or average=True, or predict a part of `exog` at a time."
        require_within("values in one prediction", count, remedy)
        fitted = self.problem, self.fit.params
        return frailty_option.with_frailty(self.spec, self, profiles, table, *fitted)

    def initial_states(self, table: Table, period: Period) -> InitialDistribution | None:
        """Read `initial`."""
        initial = read_initial(self.spec, self.initial, table, period, self.uncertainty)
        stays.refuse_chaining(self.spec, self, initial)
        frailty_option.refuse_chaining(self.spec, self)
        return initial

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
        start = period.start.item() if period.start.size == 1 and not period.by_age else None
        extras = times | found.extras
        return replace(found, extras=extras, by_row=period.by_age, time_name=name, start=start)

    def function(self, function: Callable[[pd.Series], Any]) -> Estimate:
        """Return the user's own function of the parameters."""
        names = pd.Index(self.spec.design.names)
        found = [function(pd.Series(row, index=names)) for row in self.uncertainty.params]
        found = [pd.Series(one) if isinstance(one, dict) else one for one in found]
        values = np.array([np.ravel(one) for one in found], dtype=float).T
        if not np.isfinite(values[:, 0]).all():
            raise SpecificationError("The function must be finite at the estimates.")
        labels = found[0].index if isinstance(found[0], pd.Series) else pd.RangeIndex(len(values))
        title = "Function of the parameters"
        labelled = self.labelled(title, {"name": labels}, values[:, 0], values, Range())
        return Estimate(labelled.vetted())

    def labelled(
        self, title: str, axes: dict[str, pd.Index], point: Floats, values: Floats, bounds: Range
    ) -> LabelledValues:
        """Label the estimates, and their values at each row of the uncertainty's parameters."""
        drawn = self.uncertainty
        samples, steps, shifts = drawn.split(values)
        none = np.zeros(point.shape, dtype=bool)
        found = LabelledValues(
            title,
            self.spec.design.time,
            axes,
            point,
            samples,
            bounds.scaled(point, shifts, events_allowed(self.alpha)),
            steps,
            withheld=none,
            nonlinear_draws=none,
            method=drawn.method,
            key=drawn.key,
            alpha=self.alpha,
            range=bounds.shaped(point.shape),
            auxiliary=drawn.auxiliary,
            draw_index=drawn.labels,
            notes=drawn.table.notes if drawn.table else (),
            df=self.fit.t_df,
            t_draws=drawn.has_t_tails,
        )
        if drawn.k_flat:
            names = [self.spec.design.names[finding.param] for finding in self.fit.findings]
            which = f"unidentified parameters ({listing(names, quote=False)})"
            open_ = is_open(values[..., 0], steps)
            if all(finding.problem == NO_EXCESS for finding in self.fit.findings):
                open_ &= ~is_settled(steps, shifts)
            found = found.withholding(open_, f"which depend on {which}. See diagnose().")
            if self.sample:  # whose limits give an honest interval to a sum that is not open
                found = replace(found, steps=steps)
            found = self._noting_flat(found, f"Intervals hold the {which} where the fit left them")
        if drawn.held:
            which = f"terms of the excess of {listing(drawn.held, quote=False)}"
            found = self._noting_flat(found, f"Intervals hold the {which} where the fit left them")
        return found if self.fit.converged else found.noted("The fit did not converge.")

    def _noting_flat(self, found: LabelledValues, note: str) -> LabelledValues:
        if found.shifts.size:
            return found.noted(f"{note}, and are then widened by what the data leave possible.")
        if self.sample is None and any("effect" in one.problem for one in self.fit.findings):
            note += (
                ", as this file does not say how far they could be. They are too narrow for a "
                "group with no events: fit the model again."
            )
            return cautioned(found, [note])
        return found.noted(f"{note}.")

    def of_profiles(self, found: LabelledValues, profiles: Profiles) -> Estimate:
        """Say which profiles the values are of."""
        found = replace(found, described=profiles.described, covariates=profiles.covariates)
        return Estimate(found.vetted())


def cautioned(found: LabelledValues, notes: Iterable[str]) -> LabelledValues:
    """Warn of each note that is new, and keep it."""
    new = cautions.warned(note for note in notes if note not in found.notes)
    return replace(found, notes=(*new, *found.notes))


class Population:
    """The profiles of one prediction and the states they start in, followed to an Estimate."""

    def __init__(
        self, context: PredictionContext, profiles: Profiles, initial: InitialDistribution | None
    ) -> None:
        self.context = context
        self.spec = context.spec
        self.profiles = profiles
        self.initial = initial
        if profiles.histories and (initial is None or initial.since == np.inf):
            profiles.histories.require_states(self.spec, initial)
        graph = self.spec.graph
        occupied = graph.reported[initial.value.any(axis=(0, 1))] if initial else graph.reported
        self.starts: Bools = np.isin(np.arange(len(graph.states)), occupied)
        self.followed: Bools = self.starts @ graph.reachable  # those whose hazards count
        self.since = initial.since if initial else np.inf
        self._spread = None
        if context.average and isinstance(context.fit, FitOutput):
            self._spread = EffectSpread(self.spec, context.fit, profiles.columns)

    def averaged(self, totals: Summation, drawn: Uncertainty) -> Floats:
        """Finish sums over the profiles, and over any random effects, at each row of `drawn`."""
        if self.profiles.frailty:
            totals = self.profiles.frailty.mixed(totals)
        if self._spread:
            return self._spread.integrate(drawn, totals)
        return quotient(totals(Rows(drawn, drawn.params)))

    def matrices(
        self, times: Floats, size: int, elapsed: Any = 0.0
    ) -> Iterator[tuple[Ints, Columns, Floats]]:
        """Yield `size` profiles at a time, with their covariates and design at these times.

        By each time, so much has `elapsed` in the state beside `stayed`.
        """
        profiles = self.profiles
        design = self.spec.design
        for rows in share_out(self.spec.design, profiles.columns, profiles.count, size):
            when = np.tile(times, len(rows))
            columns = profiles.path.applied(take(profiles.columns, rows.repeat(len(times))), when)
            states = None
            if design.stay:
                columns[ENTERED] = np.tile(times - elapsed, len(rows)) - columns[STAYED]
                states = np.tile(self.followed, (len(when), 1))
            yield rows, columns, design_matrix(design, columns, when, states=states)

    def integrator(
        self, flow: Quantity, rows: Ints, times: Floats, searching: bool, since: float | None = None
    ) -> Integrator:
        """Lay out the work for these distinct profiles, on a mesh that suits the estimates.

        With a stay clock, a cohort is followed `since` its start, as its stays began on the way.
        """
        columns = take(self.profiles.columns, rows)
        path = self.profiles.path
        whole = Integrator(self.spec, flow, columns, times, path, self.context.step)
        if self.spec.design.stay:
            since = self.since if since is None else since
            columns[ENTERED] = np.minimum(times[:, 0], since) - columns[STAYED]
            whole = RenewalIntegrator(self.spec, flow, columns, times, path, since=since)
            if self.profiles.histories:
                whole = self.profiles.histories.integrator(whole)
        meshes = [whole.refined(self.context.fit.params, searching)]
        meshes += [whole.refined(row, searching) for row in self.context.uncertainty.remote]
        if law := self.profiles.frailty:
            meshes += [whole.refined(row, True) for row in law.extremes(self.context.fit.params)]
        return max(meshes, key=lambda mesh: mesh.split)

    def probes(self, start: float, end: float) -> Floats:
        """Return times from `start` to `end`, within the data: beyond, hazards should be vague."""
        low, high = self.spec.span
        if self.spec.design.constant:
            return np.array([start])
        start = max(min(start, self.since), low)
        end = min(end, high)
        shares = np.linspace(1e-3, 1, _PROBES)
        return start + (end - start) * shares if end > start else np.empty(0)

    def checked(
        self, found: LabelledValues, compute: Compute, times: Floats, elapsed: Any = None
    ) -> LabelledValues:
        """Check the draws, if a hazard is vague at one of these times or `initial` is nonlinear."""
        drawn = self.context.uncertainty
        if drawn.normal is None and found.method != "delta" and drawn.table is None:
            return found
        if elapsed is None:  # as if the first stay lasted
            elapsed = times - times[:1] + 1e-4 * np.ptp(self.spec.span)

        def matrices() -> Iterator[Floats]:
            parts = self.matrices(times, 50_000 // len(times) + 1, elapsed) if times.size else ()
            return (matrix for *_, matrix in parts)

        vague = vague_transitions(self.spec.design, drawn.on_log_scale, matrices())
        if drawn.table is not None:
            return found.noted(*cautions.taken_as_given(vague))
        if vague and self.spec.graph.background and self.context.background:
            notes = cautions.vanished_excess(self.spec.design, drawn.on_log_scale, matrices())
            # A hazard has no other doubt, where a value through time has that of other moves.
            found = cautioned(found, notes) if found.title == INTENSITY else found.noted(*notes)
        if vague or (self.initial and self.initial.nonlinear_draws):
            return checked_draws(found, drawn, compute, vague)
        return found

    def started(self, found: LabelledValues, one_stay: bool) -> LabelledValues:
        """Add what follows from the starting states."""
        graph = self.spec.graph
        initial = self.initial
        if not one_stay:
            clocks = cautions.stopped_clocks(self.spec, self.context.sample, self.starts)
            found = cautioned(found, clocks)
        if initial is None or initial.on_entry:
            for state in graph.labels(graph.phased):
                found = found.noted(f"A subject who starts in state {state} has just entered it.")
        if initial is None:
            return replace(found, by_row=False)
        withheld: Any = np.atleast_2d(initial.withheld)
        withheld = (withheld.any(axis=0) if self.context.average else withheld)[..., None, None]
        by_row = found.by_row or (initial.by_row and not self.context.average)
        found = replace(found, withheld=found.withheld | withheld, by_row=by_row)
        return found.noted(*initial.notes)

    def extrapolation(self, columns: Columns, time: Floats, began: Any, moves: bool) -> list[str]:
        """Name the terms that rows use beyond the data at a time, if followed since they began."""
        design = self.spec.design
        if not design.stay:
            return design.extrapolation(columns, time)
        graph = self.spec.graph
        later = (self.starts @ graph.adjacent @ graph.reachable) & moves
        extremes = stays.extreme_stays(self.spec, columns, time, began, self.starts, later)
        return [note for own in extremes for note in design.extrapolation(*own)]

    def _stay_noted(self, found: LabelledValues, latest: float) -> LabelledValues:
        """Say how long subjects have been in their first state, at a start no later than this."""
        spec = self.spec
        given = self.context.stayed
        doubts = stays.far_stays(spec, self.starts, self.profiles.columns[STAYED])
        if given is None:
            sample = self.context.sample
            doubts = stays.doubtful_entries(spec, sample, self.initial, self.starts, latest)
        return cautioned(found.noted(*stays.start_note(spec, self.starts, given)), doubts)

    def finished(
        self,
        found: LabelledValues,
        columns: Columns,
        first: Any,
        last: Any,
        one_stay: bool = False,
        follows: bool = True,
    ) -> Estimate:
        """Add the last notes, for rows with these covariates between these times.

        Unless the prediction `follows` them, each time is a start.
        """
        spec = self.spec
        context = self.context
        began = np.minimum(first, self.since)
        if spec.design.stay:
            found = self._stay_noted(found, np.max(began if follows else last))
        beyond: list[str] = []
        for used, time in cautions.in_force(self.profiles.path, columns, first, last):
            beyond += self.extrapolation(used, time, began if follows else time, not one_stay)
            beyond += cautions.far_covariates(spec, context.sample, used)
        found = cautioned(found, beyond)
        found = cautioned(found, cautions.far_starts(spec, np.atleast_1d(first)))
        notes = frailty_option.notes(spec, context, self.since)
        if spec.graph.background:
            net = "The background hazard is left out: these are net values, of the excess alone."
            notes.append("The background hazard is included." if context.background else net)
            found = replace(found, net=not context.background)
        alive = np.max(found.extras.get("alive_at_end", 0))
        if alive > _MANY_ALIVE and not spec.graph.living.all():
            notes.append(
                f"Up to {alive:.1%} are still alive at `end`; their later time is not counted."
            )
        for levels in spec.design.levels(self.profiles.columns):  # of each random term
            if context.average:
                notes.append("The average integrates over the random effects.")
            elif (levels < 0).any():
                notes.append("A level of None is a typical one, whose random effect is zero.")
        found = replace(found.noted(*notes, *context.fit_notes), captions=spec.captions)
        return context.of_profiles(found, self.profiles)
