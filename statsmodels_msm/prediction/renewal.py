"""The engine for hazards that use the stay clock: the same flows, by the renewal equation.

P(a, c) is then not P(a, b) P(b, c), so each profile is followed from its start without a break.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from statsmodels_msm._messages import warn
from statsmodels_msm.discretisation.mesh import Spans, Steps
from statsmodels_msm.discretisation.renewal import RULES, Landmarks, Rule, stay_steps
from statsmodels_msm.exceptions import PredictionWarning
from statsmodels_msm.numerics import renewal
from statsmodels_msm.numerics.arrays import Floats, Ints, expand
from statsmodels_msm.numerics.threads import ordered_map
from statsmodels_msm.prediction import engine
from statsmodels_msm.prediction.engine import Integrator, design_matrix, share_out
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.stay import ENTERED
from statsmodels_msm.specification.timeline import Timeline

_FIRST_RULE = 5  # of those that an estimate may use, as the rougher of a pair
_ENDS_AT_ONCE = 7  # as the work grows with their square
_POINTS_AT_ONCE = 200_000  # at which the design is held
_VALUES_AT_ONCE = 400_000  # points of a panel times draws, which then stay near the cache
_MOST_POINTS = 3e7  # of one profile: no finer rule is tried
_WORTH_COARSENING = 3e6  # points times draws
_NOISE = 1e-5  # a value below this is not worth a finer rule for its relative error
_NOBODY = 1e-300  # the same, for values that will be divided by survival
# In a panel, times its nodes squared. With more, no stay reaches from its last node to its end, and
# successive rules agree that nobody is left.
_MOST_ENTRIES = 10
_TOO_BUSY = (
    "Subjects go back and forth too often for their stay clock to be followed, and these values "
    "may be far off. Merge the states that swap so fast, or use `phases` in place of `stay`."
)


def _design_at(design: Design, columns: Columns, steps: Steps, wanted: Ints) -> Floats:
    """Evaluate some columns at the steps' points."""

    def at(owner: Ints, time: Floats) -> Floats:
        return design_matrix(design, take(columns, owner), time, "start later", wanted)

    return steps.design(at)


@dataclass(frozen=True)
class RenewalIntegrator(Integrator):
    """Profiles whose columns hold the time of entry to their first state. `split` picks a rule.

    With `since`, they are in that state then, and only earn rewards from their first time.
    """

    since: float = np.inf
    busiest: list[float] | None = None  # if given, it collects the most entries in one panel

    @property
    def _rule(self) -> Rule:
        return RULES[int(self.split)]

    @property
    def starts(self) -> Floats:
        """When each profile is in its first state."""
        return np.minimum(self.times[:, 0], self.since)

    @cached_property
    def _states(self) -> dict[int, bool]:
        """The expanded states that the flows follow, and whether each is entered."""
        found: dict[int, bool] = {}
        for flow in self.quantity.flows:
            states = renewal.row_states(flow, self.spec.graph.expanded.source).tolist()
            moves = renewal.renewals(flow)
            for row, state in enumerate(states):
                found[state] = found.get(state, False) or bool(moves[:, row].any())
        return found

    @cached_property
    def _grouped(self) -> "RenewalIntegrator":
        """The same with few ends in a row, and so with several rows for each profile."""
        count = self.times.shape[1] - 1
        groups = -(-count // _ENDS_AT_ONCE)
        size = -(-count // groups)
        ends = np.minimum(np.arange(groups * size), count - 1).reshape(groups, size) + 1
        times = self.times[:, np.insert(ends, 0, 0, axis=1)].reshape(-1, size + 1)
        columns = take(self.columns, np.arange(len(self.times)).repeat(groups))
        return replace(self, columns=columns, times=times)

    @cached_property
    def _landmarks(self) -> Landmarks:
        starts = self.starts[:, None]
        changes = np.clip(self.path.times, starts, self.times[:, -1:])
        stops = np.sort(np.hstack([starts, self.times, changes]), axis=1)
        profile, at = np.nonzero(np.diff(stops))
        start = stops[profile, at]
        columns = self.path.applied(take(self.columns, profile), start)
        spans = Spans(columns, start, stops[profile, at + 1])
        return Landmarks(self.spec, spans, profile, any(self._states.values()))

    @cached_property
    def _edges(self) -> Floats:
        edges = self._landmarks.edges(self._rule, self.starts)
        remedy = "Choose an earlier `end`, or a `path` and terms in time that change less often."
        require_within("pieces in one interval", edges.shape[1], remedy)
        return edges

    @property
    def _points(self) -> Ints:
        """About how many points each panel has, for one profile."""
        rule = self._rule
        cohorts = rule.nodes * (np.arange(self._edges.shape[1] - 1) + rule.to_entry + 1)
        return rule.points * (cohorts * sum(self._states.values()) + len(self._states))

    def _panels(self, params: Floats) -> Iterator[dict[int, renewal.Stays]]:
        """Lay out some panels at a time."""
        block = np.cumsum(self._points) * len(self.times) // _POINTS_AT_ONCE
        for at in np.unique(block):
            panels = np.flatnonzero(block == at)
            stays = [self._stays(state, panels, params) for state in self._states]
            for own in zip(*stays, strict=True):
                yield dict(zip(self._states, own, strict=True))

    def _stays(self, state: int, panels: Ints, params: Floats) -> list[renewal.Stays]:
        """Follow a state's cohorts through these panels."""
        design = self.spec.design
        edges = self._edges
        count = len(edges)
        outer = renewal.gauss(self._rule.nodes)
        entries = edges[:, :-1, None] + np.diff(edges)[..., None] * outer.nodes
        entries = np.column_stack([self.columns[ENTERED], entries.reshape(count, -1)])
        born = np.column_stack([np.ones(count), np.diff(edges).repeat(len(outer.nodes), axis=1)])
        cohorts = 1 + (panels + 1) * len(outer.nodes) * self._states[state]
        place, owner = expand(cohorts * count)
        cohort, profile = np.divmod(owner, count)
        low, high = edges[profile, panels[place]], edges[profile, panels[place] + 1]
        entered = entries[profile, cohort]
        real = np.flatnonzero((high > np.maximum(low, entered)) & (born[profile, cohort] > 0))
        columns = self.path.applied(take(self.columns, profile[real]), low[real])
        spans = Spans(columns | {ENTERED: entered[real]}, low[real], high[real])
        span, fraction, log_width, matrix = self._steps(state, spans, profile[real])
        levels = np.tile(design.levels(spans.columns)[:, span], len(log_width))
        matrix, acting, rate, column = design.written_out(matrix, levels)
        transitions = np.flatnonzero(self.spec.graph.expanded.source == state)
        table = np.zeros((len(self.spec.graph.origin), len(matrix), len(params)))
        table[rate, column] = params.T[acting]
        used = np.unique(column[np.isin(rate, transitions)])
        table = table[np.ix_(transitions, used)]
        matrix = matrix[used].reshape(len(used), *log_width.shape)
        owner = owner[real][span]
        basis = outer.lagrange(fraction.clip(0, 1))
        bounds = np.searchsorted(place[real][span], np.arange(len(panels) + 1))
        return [
            renewal.Stays(
                size, owner[at], matrix[..., at], log_width[:, at], basis[:, at], transitions, table
            )
            for size, at in zip(cohorts, map(slice, bounds, bounds[1:]), strict=True)
        ]

    def _steps(
        self, state: int, spans: Spans, profile: Ints
    ) -> tuple[Ints, Floats, Floats, Floats]:
        """Cut the part of each panel that follows an entry.

        Return each step's span; and at its points, how far through the panel they are, their log
        widths, and the design.
        """
        spec = self.spec
        own = np.arange(len(spec.graph.states)) == spec.graph.reported[state]
        idle = spec.design.idle(own)
        made = spec.design.columns[: spec.design.width]
        wanted = np.flatnonzero([idle.isdisjoint(at for at, _ in parts) for parts in made])
        entered = spans.columns[ENTERED]
        start = np.maximum(spans.start, entered)
        began = np.maximum(self.starts[profile], entered)
        met = self._landmarks.zeros(self.starts)[profile]
        met[met < entered] = 0
        # Of the two clocks, that with the smaller reading keeps more digits.
        by_stay = (began - entered <= np.abs(began)) & spec.design.stay_states[own]
        found: list[tuple[Ints, Floats, Floats, Floats]] = []
        for view, rows in (spec, ~by_stay), (spec.on_stay_clock, by_stay):
            if not rows.any() and (found or by_stay.any()):
                continue
            zero = np.where(by_stay, entered, 0)[rows]
            part = Spans(take(spans.columns, rows), start[rows] - zero, spans.end[rows] - zero)
            timeline = Timeline(view.design, view.span, idle, every_knot=True)
            steps = stay_steps(timeline, part, began[rows] - zero, met[rows], self._rule)
            step, time, log_width = steps[:3]
            matrix = _design_at(view.design, part.columns, steps, wanted)
            span = np.flatnonzero(rows)[step]
            since = time - (spans.start[span] - zero[step])
            fraction = since / (spans.end - spans.start)[span]
            found.append((span, fraction, log_width, matrix.reshape(len(wanted), *time.shape)))
        order = np.argsort(np.concatenate([one[0] for one in found]), kind="stable")
        span, fraction, log_width, matrix = (
            np.concatenate(parts, axis=-1).take(order, axis=-1)
            for parts in zip(*found, strict=True)
        )
        whole = np.zeros((len(made), log_width.size))
        whole[wanted] = matrix.reshape(len(wanted), -1)
        return span, fraction, log_width, whole

    def _values(self, params: Floats) -> Floats:
        edges = self._edges
        ends = np.sum(edges[:, None] < self.times[:, 1:, None], axis=2)
        source = self.spec.graph.expanded.source
        panels = self._panels(params)
        elapsed = edges - self.times[:, :1]
        flows = self.quantity.flows
        found, busiest = renewal.integrate(panels, elapsed, ends, flows, source, len(params))
        if self.busiest is not None:
            self.busiest.append(busiest)
        return self.quantity.read(found)

    def values(self, params: Floats) -> Floats:
        """Return the quantity at every time but the first, for (draws, parameters)."""
        grouped = self._grouped
        params = self.spec.design.with_new_levels(params)
        widest = grouped._points.max(initial=1)
        draws = int(np.clip(_VALUES_AT_ONCE // widest, 16, len(params)))
        size = max(_VALUES_AT_ONCE // (widest * max(draws, 16)), 1)
        count = len(grouped.times)
        parts = [grouped]
        if count > size:
            parts = list(map(grouped.part, np.array_split(np.arange(count), -(-count // size))))
        drawn = np.array_split(params, -(-len(params) // draws))
        found = list(ordered_map(lambda job: job[0]._values(job[1]), list(product(parts, drawn))))
        rows = [found[at : at + len(drawn)] for at in range(0, len(found), len(drawn))]
        whole = np.concatenate([np.concatenate(row, axis=4) for row in rows], axis=2)
        whole = whole.reshape(*whole.shape[:2], len(self.times), -1, len(params))
        return whole[:, :, :, : self.times.shape[1] - 1]

    def in_parts(self, params: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield some of the profiles at a time, with their values."""
        size = int(np.clip(20_000 // len(params), 1, 256))
        parts = share_out(self.spec.design, self.columns, len(self.times), size)
        return ordered_map(lambda rows: (rows, self.part(rows).values(params)), parts)

    def refined(self, params: Floats, searching: bool = False) -> "RenewalIntegrator":
        """Return the same with the first rule that agrees with the one before it."""
        probe = self.part(self._hardest(params))
        least = (_NOISE, engine.NEGLIGIBLE) if self.since == np.inf else (_NOBODY, _NOBODY)
        values = replace(probe, split=_FIRST_RULE).values(params[None])
        for split in range(_FIRST_RULE + 1, len(RULES)):
            busiest: list[float] = []
            fine = replace(probe, split=split, busiest=busiest)
            coarse, values = values, fine.values(params[None])
            gap, felt = (engine.worst(np.abs(coarse - values), values, one) for one in least)
            crowded = max(busiest) > _MOST_ENTRIES * fine._rule.nodes**2
            settled = gap <= engine.AGREEMENT and not crowded
            if settled or 4 * fine._grouped._points.sum() > _MOST_POINTS:
                break
        if crowded and not searching:
            warn(_TOO_BUSY, PredictionWarning)
        elif felt > engine.AGREEMENT and not searching:
            warn(engine.TOO_ABRUPT.format(felt), PredictionWarning)
        return replace(self, split=split)

    def coarsened(self, params: Floats) -> "RenewalIntegrator":
        """Return the same with a rule for these draws, which need four digits and not six."""
        probe = self.part(self._hardest(params[0]))
        some = params[:: -(-len(params) // 16)]
        points = probe._grouped._points.sum() * len(probe._grouped.times) / len(probe.times)
        if points * len(params) * len(self.times) < _WORTH_COARSENING:
            return self
        wanted = probe.values(some)
        least = engine.NEGLIGIBLE if self.since == np.inf else _NOBODY
        scale = np.fmax.reduce(np.abs(wanted), axis=(0, 1), initial=least)
        allowed = np.clip(engine.DRAWN_SHARE * np.abs(wanted) / scale, 1e-6, engine.DRAWN_ERROR)
        for split in range(int(self.split)):
            missed = np.abs(replace(probe, split=split).values(some) - wanted) > allowed * scale
            if missed.any(axis=(0, 1, 2, 3)).mean() <= 0.1:  # one wild draw moves no percentile
                return replace(self, split=split)
        return self
