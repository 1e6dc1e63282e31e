"""The one engine for P(s, t): integrate flows over time, for profiles and draws.

Results are (from, to, profiles, times, draws). Work is cut into pieces small enough
for the cache, by profile and by draw.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from statsmodels_msm._messages import warn
from statsmodels_msm.discretisation.mesh import Spans, Steps, build_mesh, left_steps
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.numerics import compiled, flows
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.threads import ordered_map, wide_product
from statsmodels_msm.prediction.profiles import NO_PATH, Path
from statsmodels_msm.prediction.quantities import Quantity
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.design import Design, UndefinedTermError
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED

if TYPE_CHECKING:
    from typing_extensions import Self

AGREEMENT = 4e-6  # between a mesh and its halves; the halves are 16 times closer
DRAWN_ERROR = 1e-4  # of the largest value: in a draw, far inside Monte Carlo error
DRAWN_SHARE = 1e-3  # of each value, so that small ones keep three digits
_WORTH_COARSENING = 20_000  # profiles times draws: fewer cost less than the search for a mesh
_MOST_STEPS = 2000  # in a span, unless a rough term needs more at the outset
_MOST_PARTS = 16  # of each of those
_NOISE = 1e-8  # a value below this is not worth more steps for its relative error
NEGLIGIBLE = 1e-2  # and one below this is not worth a warning
_EVEN_STEPS = 64  # of the coarsest mesh, after which steps lengthen
_GROWTH = 8  # of the time since the start, in each later stage
_STEPS_IN_STAGE = 16  # so that none is longer than half the time since the start
_MOST_STAGES = 8  # and then one more, to the end
_VAST = 100  # spans of the data: a step so long needs care with rates that are near infinite
_INSTANT = 1e-8  # spans of the data: in such a step, a stay so short takes no time
_ROUNDING = 1e-6  # of a step: what is left of a span below this is no step
_PROBED = 16  # profiles: so few cost less to try than to choose among
_MOST_LEVELS = 32  # that get columns at once, as each adds a row to the design matrix
TOO_ABRUPT = (
    "The hazards change too abruptly to integrate to 1e-6: errors may reach {:.0e}. Choose an "
    "earlier `end`, or simplify the terms in time."
)


def design_matrix(
    design: Design,
    columns: Columns,
    time: Floats,
    later: str = "give a later time",
    wanted: Ints | None = None,
    states: Bools | None = None,
) -> Floats:
    """Evaluate the design for a prediction. `later` is how the caller can avoid time 0."""
    try:
        return design.matrix(columns, time, wanted, states)
    except UndefinedTermError as error:
        if error.why:
            rule = "The table of `background` does not cover this prediction."
            raise SpecificationError(f"{rule} {error.why}") from None
        remedy = "Give them other values."
        if "weibull(" in error.term or design.time in re.findall(r"\w+", error.term):
            remedy = f"A Weibull hazard is defined only after time 0: {later}."
        on_entry = ENTERED in columns and columns[ENTERED][error.rows[0]] == time[error.rows[0]]
        if on_entry and design.stay in re.findall(r"\w+", error.term):
            remedy = f"It has no value on entry to a state, at {design.stay} = 0: give `stayed`."
        raise SpecificationError(
            f"The term {error.term} is not finite at {design.time} = "
            f"{time[error.rows[0]]:g} for these covariates. {remedy}"
        ) from None


def share_out(design: Design, columns: Columns, count: int, size: int) -> list[Ints]:
    """Split profiles into parts of at most this size, each with few levels of random effects."""
    levels = design.levels(columns).reshape(-1, count)
    order = np.lexsort([np.arange(count), *levels])
    changes = np.flatnonzero(np.diff(levels[:, order]).any(axis=0)) + 1
    runs = np.split(order, changes[_MOST_LEVELS - 1 :: _MOST_LEVELS])
    return [run[at : at + size] for run in runs for at in range(0, len(run), size)]


@dataclass(frozen=True)
class Integrator:
    """Profiles, each followed through its own rising times, as (profiles, times)."""

    spec: Specification
    quantity: Quantity
    columns: Columns
    times: Floats
    path: Path = NO_PATH
    step: float | None = None
    split: float = 1

    def part(self, rows: Ints) -> "Self":
        """Return the same for some of the profiles."""
        return replace(self, columns=take(self.columns, rows), times=self.times[rows])

    @property
    def _smooth(self) -> bool:
        return self.step is None and self.spec.design.varies

    @property
    def _passage(self) -> flows.Passage:
        return self._laid_out[0]

    @cached_property
    def _laid_out(self) -> tuple[flows.Passage, Ints]:
        """The steps of every span between two times, and the parameters that act on them."""
        spec = self.spec
        start, end = self.times[:, :-1].ravel(), self.times[:, 1:].ravel()
        owner = np.repeat(np.arange(len(self.times)), self.times.shape[1] - 1)
        columns = self.path.applied(take(self.columns, owner), start)
        spans = Spans(columns, start, np.where(np.isinf(end), start + 1, end))
        cut = self._graded if self._smooth else self._stepped
        steps = cut(spans, self.times[owner, 0])
        nodes = np.tile(steps.owner, len(steps.time))
        real = end > start
        matrix = steps.design(lambda own, time: self._design(take(columns, own), time, real[own]))
        levels = spec.design.levels(columns).reshape(-1, len(start))[:, nodes]
        matrix, acting, rate, column = spec.design.written_out(matrix, levels)
        span = float(np.ptp(spec.span))
        passage = flows.Passage(
            spec.graph.expanded.source.astype(np.int32),
            rate.astype(np.int32),
            column.astype(np.int32),
            matrix.reshape(len(matrix), *steps.time.shape),
            np.ascontiguousarray(np.fmax(steps.log_width, -1e4)),
            np.append(0, np.cumsum(np.bincount(steps.owner))).astype(np.int32),
            np.isinf(self.times[:, 1:]),
            _INSTANT * span if steps.log_width.max() > np.log(_VAST * span) else 0.0,
        )
        return passage, acting

    def _design(self, columns: Columns, time: Floats, real: Bools) -> Floats:
        """Evaluate the design. A stretch of no length has no hazard, even if it is undefined."""
        design = self.spec.design
        later = "start later, or start at 0 and leave out `step`" if self.step else "start later"
        if real.all():
            return design_matrix(design, columns, time, later)
        matrix = np.zeros((design.width, len(time)))
        if (rows := np.flatnonzero(real)).size:
            matrix[:, rows] = design_matrix(design, take(columns, rows), time[rows], later)
        return matrix

    def _stepped(self, spans: Spans, first: Floats) -> Steps:
        """Cut the spans where hazards jump, and at every `step` from their `first` times."""
        if self.step and self.spec.design.varies:
            counts = np.ceil((spans.end - spans.start) / self.step - _ROUNDING)
            remedy = "Give a longer `step`, in the unit of the time column, or leave it out."
            require_within("pieces in one interval", counts.max(), remedy)
            require_within("pieces", counts.sum(), remedy)
        return left_steps(self.spec.timeline, spans, self.step, anchor=first)

    def _graded(self, spans: Spans, first: Floats) -> Steps:
        """Cut the spans in stages from their `first` times, so that a distant end is cheap."""
        longest = self.spec.longest_step
        edges = _EVEN_STEPS * longest * _GROWTH ** np.arange(_MOST_STAGES)
        reach = np.max(spans.end - first)
        if reach <= edges[0]:
            return build_mesh(self.spec.timeline, spans, longest, self.split).gauss_steps()
        edges = np.array([0, *edges[edges < reach], np.inf])
        stages = []
        for low, high in pairwise(edges):
            start = np.maximum(spans.start, first + low)
            end = np.minimum(spans.end, first + high)
            own = np.flatnonzero((end > start) | ((spans.end == spans.start) & (end == start)))
            if own.size:
                part = Spans(take(spans.columns, own), start[own], end[own])
                step = max(min(high, reach) / _STEPS_IN_STAGE, longest) if low else longest
                steps = build_mesh(self.spec.timeline, part, step, self.split).gauss_steps()
                stages.append(steps._replace(owner=own[steps.owner]))
        whole = Steps._make(np.concatenate(parts, axis=-1) for parts in zip(*stages, strict=True))
        return whole.take(np.argsort(whole.owner, kind="stable"))

    @property
    def _entries(self) -> int:
        """The size of the arrays for one draw."""
        widest = max(flow[:, :, 0].size for flow in self.quantity.flows)
        return int(self._passage.log_width.size * widest)

    def values(self, params: Floats) -> Floats:
        """Return the quantity at every time but the first, for (draws, parameters)."""
        size = flows.draws_at_once(self._entries)
        params = self.spec.design.with_new_levels(params)[:, self._laid_out[1]]
        parts = [params[at : at + size] for at in range(0, len(params), size)]
        return np.concatenate(list(ordered_map(self._values, parts)), axis=-1)

    def _values(self, params: Floats) -> Floats:
        return self.quantity.read(flows.integrate(self._passage, self.quantity.flows, params))

    def in_parts(self, params: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yield some of the profiles at a time, with their values."""
        count = len(self.times)
        if count == 1:
            return iter([(np.arange(1), self.values(params))])
        entries_of_three = self.part(np.array([0, count // 2, -1]))._entries
        size = max(2 * flows.ENTRIES_AT_ONCE // entries_of_three * 3, 1)
        if compiled.kernel() != "numpy":  # it holds no matrices
            size *= 8
        size = min(size, max(20_000 // len(params), 1))
        parts = share_out(self.spec.design, self.columns, count, size)

        def work(rows: Ints) -> tuple[Ints, Floats]:
            # Profiles that share a vector wait for the longest of them.
            rows = rows[np.argsort(self.times[rows, -1] - self.times[rows, 0], kind="stable")]
            return rows, self.part(rows).values(params)

        return ordered_map(work, parts)

    def joined(self, params: Floats) -> Floats:
        """Return the values of all those parts, in the order of the profiles."""
        rows, values = zip(*self.in_parts(params), strict=True)
        return np.concatenate(values, axis=2).take(np.argsort(np.concatenate(rows)), axis=2)

    def refined(self, params: Floats, searching: bool = False) -> "Integrator":
        """Return the same on a mesh that meets the tolerance at these parameters.

        Warn if none does, unless the caller is only `searching` far afield for where to look.
        """
        if not self._smooth:
            return self
        probe = self.part(self._hardest(params))
        split = 1
        at_first = np.diff(replace(probe, split=1)._passage.bounds).max()
        most = max(_MOST_STEPS, _MOST_PARTS * at_first)
        while True:
            coarse, fine = (replace(probe, split=s) for s in (split, 2 * split))
            values = fine.values(params[None])
            errors = np.abs(coarse.values(params[None]) - values)
            gap = worst(errors, values, _NOISE)
            steps = np.diff(fine._passage.bounds).max()
            if gap <= AGREEMENT:
                break
            if 2 * steps > most:
                gap = worst(errors, values, NEGLIGIBLE)
                if gap > AGREEMENT and not searching:
                    warn(TOO_ABRUPT.format(gap), PredictionWarning)
                break
            growth = min(1.05 * (gap / AGREEMENT) ** 0.25, 8, most / steps)
            split = int(np.ceil(split * growth))
        return replace(self, split=2 * split)

    def coarsened(self, params: Floats) -> "Integrator":
        """Return the same on a mesh for these draws, which need four digits and not six."""
        rough = replace(self, split=np.ceil(self.split / 4))
        if not self._smooth or len(params) * len(self.times) < _WORTH_COARSENING:
            return rough
        probe = self.part(self._hardest(params[0]))
        some = params[:: -(-len(params) // 16)]
        wanted = probe.values(some)
        scale = np.fmax.reduce(np.abs(wanted), axis=(0, 1, 2), initial=1e-300)
        allowed = np.clip(DRAWN_SHARE * np.abs(wanted), 1e-9 * scale, DRAWN_ERROR * scale)
        for split in rough.split * 0.7 ** np.arange(1, 9):
            missed = np.abs(replace(probe, split=split).values(some) - wanted) > allowed
            if missed.any(axis=(0, 1, 2, 3)).mean() > 0.1:  # one wild draw moves no percentile
                break
            rough = replace(rough, split=split)
        return rough

    def _hardest(self, params: Floats) -> Ints:
        """Pick the profiles with the highest, lowest and fastest-changing hazards."""
        design = self.spec.design
        count = len(self.times)
        length = self.times[:, -1] - self.times[:, 0]
        if count <= _PROBED:
            return np.arange(count)
        if not length.all():
            return np.argsort(length)[-_PROBED:]
        moments = self.times[:, 0] + length / 4, self.times[:, -1]
        matrices = (design_matrix(design, self.path.applied(self.columns, t), t) for t in moments)
        table = design.table(params) + design.known_table
        early, late = (wide_product(table, matrix) for matrix in matrices)
        burden = np.exp(np.minimum(late, 100)).sum(axis=0) * length
        scores = np.vstack([late, -late, np.abs(late - early), length, burden])
        return np.unique([*scores.argmax(axis=1), *np.linspace(0, count - 1, 8).astype(int)])


def worst(errors: Floats, values: Floats, least: float) -> float:
    """Return the largest error, beside the largest value at its time, or else `least`."""
    scale = np.fmax.reduce(np.abs(values), axis=(0, 1), initial=least)
    return float(np.fmax.reduce(errors / scale, axis=None, initial=0))
