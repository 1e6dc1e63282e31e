"""A cohort followed from its start, and the choice of that start when the user makes none."""

from dataclasses import dataclass, replace

import numpy as np

from statsmodels_msm._messages import amount, listing
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.prediction import cautions
from statsmodels_msm.prediction.averaging import Rows, Totals
from statsmodels_msm.prediction.context import Population
from statsmodels_msm.prediction.engine import Integrator
from statsmodels_msm.prediction.frailty_option import doubts_of_origin
from statsmodels_msm.prediction.initial import AS_LIVING, AS_SURVIVORS, InitialDistribution
from statsmodels_msm.prediction.quantities import living_probabilities, probabilities
from statsmodels_msm.specification.specification import Specification

_FORGOTTEN = 1e-5  # a change in a share that is not worth going further back for
_MATERIAL = 0.005  # one that would show in a table of percentages
_LOOKS_BACK = 2.0 ** np.arange(-3, 5)  # times the data's span
_SQUARINGS = 60  # 2**60 pieces are an endless past
_MOST_PIECES = 1000  # to bound the work
_MOST_DECAY = 8.0  # of the log of survival in a piece, beyond which its shares lose digits
_ALL_DEAD = 1e-13  # survival in a piece: what is left below this is rounding
_NOBODY = 1e-250  # survival that is too near to underflow


class Cohort:
    """Profiles followed in pieces from `since`, with the dead taken out after each.

    At times before `since` it is as it starts.
    """

    def __init__(
        self, population: Population, times: Floats, since: float, searching: bool = False
    ) -> None:
        spec = population.spec
        self.context = population.context
        self.population = population
        self.times = times
        self.since = since
        self.endless = not np.isfinite(since)
        changes = population.profiles.path.times
        times = np.maximum(times, since)
        first = min(times.min(), *changes[:1], np.inf) if self.endless else since
        fixed = np.array([first, *times, *changes[(changes > first) & (changes < times.max())]])
        count = int(np.clip(np.ceil((times.max() - first) / spec.longest_step), 1, _MOST_PIECES))
        self.edges = np.union1d(fixed, np.linspace(first, times.max(), count + 1))
        if self.endless:  # one more piece, which is repeated until nothing changes
            self.edges = np.append(first - spec.longest_step, self.edges)
        elif len(self.edges) == 1:
            self.edges = self.edges.repeat(2)
        self.integrator = self._laid_out(searching)
        for _ in range(4):
            alive = self._matrices(self.context.fit.params[None], False).sum(axis=3).max(axis=2)
            decay = -np.log(alive.min(axis=(0, 2)).clip(1e-15, 0.5))
            parts = np.ceil(decay / _MOST_DECAY).astype(int)
            if parts.max() == 1 or parts.sum() > _MOST_PIECES:
                break
            cuts = map(np.linspace, self.edges, self.edges[1:], parts + 1)
            self.edges = np.unique(np.concatenate(list(cuts)))
            self.integrator = self._laid_out(searching)
        self.wanted = np.searchsorted(self.edges, times)

    def _laid_out(self, searching: bool) -> Integrator:
        count = self.population.profiles.count
        pieces = np.tile(np.column_stack([self.edges[:-1], self.edges[1:]]), (count, 1))
        rows = np.arange(count).repeat(len(self.edges) - 1)
        quantity = probabilities(self.context.spec.graph.expanded)
        return self.population.integrator(quantity, rows, pieces, searching)

    def _matrices(self, params: Floats, rough: bool) -> Floats:
        """Return P among the living, as (profiles, pieces, from, to, draws)."""
        living = self.context.spec.graph.expanded.living
        integrator = self.integrator.coarsened(params) if rough else self.integrator
        whole = np.moveaxis(integrator.joined(params)[:, :, :, 0][living][:, living], 2, 0)
        return whole.reshape(self.population.profiles.count, -1, *whole.shape[1:])

    def follow(self, params: Floats, start: Floats, rough: bool = False) -> tuple[Floats, Floats]:
        """Return shares of the living, as (rows, times, phases, draws), and log survival.

        `start` lacks the times. Either its draws or those of `params` may be one.
        """
        matrices = self._matrices(params, rough)
        which = self.population.profiles.which
        shares, alive = _among_living(start, start)
        shares = shares + np.zeros((len(which), *matrices.shape[3:]))
        logs = [alive + np.zeros_like(shares[:, :1])]
        for _ in range(_SQUARINGS if self.endless else 0):
            shares = _among_living(_moved(shares, matrices[which, 0]), shares)[0]
            square = np.einsum("prkd,pksd->prsd", matrices[:, 0], matrices[:, 0])
            matrices[:, 0] = square / square.max(axis=(1, 2), keepdims=True).clip(1e-300)
        found = [shares]
        for piece in range(matrices.shape[1]):
            shares, alive = _among_living(_moved(shares, matrices[which, piece]), shares)
            found.append(shares)
            logs.append(logs[-1] + alive)
        return np.stack(found, axis=1)[:, self.wanted], np.stack(logs, axis=1)[:, self.wanted]

    def shares_from(self, start: Floats) -> Floats:
        """Return the shares at the estimates, as (rows, times, phases, starts)."""
        return self.follow(self.context.fit.params[None], start)[0]

    def memory(self, start: Floats) -> Floats:
        """Return, for each row, the most that starting in any one state would move a share."""
        each = np.eye(start.shape[1])[None]
        graph = self.context.spec.graph
        by_state = np.eye(len(graph.states))[graph.reported[graph.expanded.living]]
        gaps = self.shares_from(each) - self.shares_from(start)
        return np.abs(np.einsum("ptkd,ks->ptsd", gaps, by_state)).max(axis=(1, 2, 3))


class UnbrokenCohort(Cohort):
    """The same with a stay clock, which pieces would forget: followed from `since` in one pass."""

    def __init__(self, population: Population, times: Floats, since: float) -> None:
        self.context = population.context
        self.population = population
        self.times = times
        self.since = since
        self.endless = False
        stops, self.wanted = np.unique(np.maximum(times, since), return_inverse=True)
        self.edges = np.append(since, stops)
        rows = np.arange(population.profiles.count)
        quantity = living_probabilities(population.spec.graph)
        edges = np.tile(self.edges, (len(rows), 1))
        self.integrator = population.integrator(quantity, rows, edges, False, since)

    def follow(self, params: Floats, start: Floats, rough: bool = False) -> tuple[Floats, Floats]:
        """Return shares of the living, as (rows, times, phases, draws), and log survival."""
        integrator = self.integrator.coarsened(params) if rough else self.integrator
        matrices = np.moveaxis(integrator.joined(params), 2, 0)[self.population.profiles.which]
        reach = _moved(start[:, :, None], matrices[:, :, :, self.wanted]).swapaxes(1, 2)
        alive = reach.sum(axis=2, keepdims=True)
        if not rough and (alive.max(axis=3) < _NOBODY).any():
            raise SpecificationError(
                f"Nobody of this cohort is left by {self.context.spec.design.time} = "
                f"{self.times.max():g}. Give earlier times, or a later `since`."
            )
        kept = alive.clip(_NOBODY)
        return np.where(alive > _NOBODY, reach / kept, start[:, None]), np.log(kept)


def _moved(shares: Floats, matrix: Floats) -> Floats:
    return np.einsum("pr...,prs...->ps...", shares, matrix)


def _among_living(reach: Floats, before: Floats) -> tuple[Floats, Floats]:
    """Return shares, and the log of their sum. A draw that kills all leaves them as they were."""
    alive = reach.sum(axis=1, keepdims=True)
    kept = alive.clip(_ALL_DEAD)
    return np.where(alive > _ALL_DEAD, reach / kept, before), np.log(kept)


@dataclass(frozen=True, kw_only=True)
class CohortStates(InitialDistribution):
    """The states of cohorts at some times. In an average, rows may count as they survive."""

    start: InitialDistribution
    cohorts: list[tuple[Cohort, Bools]]  # each with the rows that it serves
    shares: Floats | None  # of the rows at the start, if their survivors are averaged

    @property
    def are_selected(self) -> bool:
        """Whether rows, or the values of a frailty, count as they survive."""
        return self.shares is not None or bool(self.cohorts[0][0].population.profiles.frailty)

    def at(self, rows: Rows) -> Floats:
        """Return the shares for each row of parameters, last."""
        living = self.cohorts[0][0].context.spec.graph.expanded.living
        start = self.start.at(rows)[:, 0, living]
        found = np.zeros((*self.value.shape, len(rows.params)))
        for cohort, served in self.cohorts:
            shares, logs = cohort.follow(rows.params, start, rows.rough)
            if self.are_selected:  # a floor keeps the weights from underflow
                shares = shares * np.exp(logs.clip(-700))
            found[np.ix_(served, np.ones(found.shape[1], bool), living)] = shares[served]
        return found

    def survivors(self, probabilities: Floats) -> Floats | None:
        """Return the share of the whole cohort that is alive, for an average to be divided by."""
        if self.shares is None:
            return probabilities.sum(axis=2)[:, :, None, None] if self.are_selected else None
        return np.einsum("p,ptsd->td", self.shares, probabilities)[None, :, None, None]


@dataclass(frozen=True, kw_only=True)
class UnbrokenStates(CohortStates):
    """The same with a stay clock. A later quantity is then from the start, among survivors."""

    def weights(self, rows: Rows) -> Totals:
        """Return the states at the start, and the chance of being alive at each time."""
        cohort = self.cohorts[0][0]
        start = self.start.at(rows)
        living = cohort.context.spec.graph.expanded.living
        alive = np.exp(cohort.follow(rows.params, start[:, 0, living], rows.rough)[1])
        if self.shares is not None:
            alive = np.tensordot(self.shares, alive, axes=1)[None]
        return start, alive[:, :, None]


def start_cohort(population: Population, times: Floats, since: float | None) -> CohortStates:
    """Follow the profiles to these times, from `since` and the given states or else our own."""
    context = population.context
    profiles = population.profiles
    given = population.initial
    living = context.spec.graph.expanded.living
    # By default, start as the earliest entrants did. An older file can only try all states alike.
    entrants = context.sample.first_states if context.sample else living / living.sum()
    start = given or InitialDistribution(entrants[None, None], on_entry=True)
    first = start.value[:, 0, living, None]
    forgotten = np.zeros(len(profiles.which), dtype=bool)
    cohorts = []
    notes = []
    stay = context.spec.design.stay
    if profiles.frailty:
        notes += cautions.warned(doubts_of_origin(context.spec, context.sample, since))
    remembers = stay or profiles.frailty  # no start is then ever forgotten
    if since is None and not remembers and (early := _long_ago(population, times, first)):
        forgotten = early.memory(first) <= _MATERIAL
        if context.average:  # the rows are one cohort, with one start
            forgotten[:] = forgotten.all()
        if forgotten.any():
            cohorts.append((early, forgotten))
            notes += _of_forgotten(early, first, forgotten)
    if not forgotten.all():
        began = context.spec.span[0] if since is None else since
        cohort = (UnbrokenCohort if stay else Cohort)(population, times, began)
        cohorts.append((cohort, ~forgotten))
        notes += _of_start(cohort, first, ~forgotten, since is None)
    earliest = min(cohort.edges[0] for cohort, _ in cohorts)
    used = cautions.in_force(profiles.path, profiles.columns, earliest, earliest)
    beyond = (note for own in used for note in population.extrapolation(*own, earliest, False))
    far = cautions.far_starts(context.spec, np.array([] if since is None else [since]))
    notes += cautions.warned([*beyond, *far])
    weighed = context.average and not forgotten.any() and not cohorts[0][0].endless
    if context.average:
        notes.append(AS_SURVIVORS if weighed else AS_LIVING)
    initial = (UnbrokenStates if stay else CohortStates)(
        np.zeros((len(profiles.which), len(times), start.value.shape[2])),
        on_entry=bool(given and given.on_entry) and not forgotten.all(),
        withheld=start.withheld,
        notes=(*start.notes, *notes),
        nonlinear_draws=start.nonlinear_draws,
        since=earliest,
        start=start,
        cohorts=cohorts,
        shares=profiles.shares if weighed else None,
    )
    if stay:  # the prediction starts in those states
        return replace(initial, value=np.broadcast_to(start.value, initial.value.shape))
    point = Rows(context.point, context.point.params)
    return replace(initial, value=initial.at(point)[..., 0])


def _all_start_alike(sample: SampleSummary | None) -> bool:
    return sample is not None and sample.one_first_state and sample.one_first_time


def _long_ago(population: Population, times: Floats, start: Floats) -> Cohort | None:
    """Go back until the start makes no difference, or as far as can be. Return None if it must."""
    context = population.context
    profiles = population.profiles
    spec = context.spec
    living = spec.graph.living
    if living.sum() == 1 and context.average and profiles.count > 1:
        return None
    if not spec.graph.reachable[np.ix_(living, living)].all():
        return None
    if not spec.design.varies:
        return Cohort(population, times, -np.inf)
    if _all_start_alike(context.sample):  # nothing came before
        return None
    first = np.full(profiles.count, times.min())
    span = np.ptp(spec.span)
    origin = spec.timeline.origins(profiles.columns, first, first + span).max()
    starts = np.maximum(times.min() - span * _LOOKS_BACK, origin)
    if starts[-1] < spec.span[0] < times.min():
        starts = np.append(starts, spec.span[0])
    cohort = None
    for since in np.unique(starts)[::-1]:
        try:
            cohort = Cohort(population, times, since, searching=True)
        except SpecificationError:  # a term does not go back so far
            break
        if cohort.memory(start).max() < _FORGOTTEN:
            break
    return cohort


def _of_forgotten(cohort: Cohort, start: Floats, served: Bools) -> list[str]:
    """Say that the start is forgotten. Warn if the data had one of their own that is not."""
    context = cohort.context
    name = context.spec.design.time
    first = context.spec.span[0]
    if not cohort.endless:
        outside = f", before the data begin at {first:.4g}" if cohort.since < first else ""
        return [
            "Prevalence is that of a cohort whose first state is forgotten. It uses the hazards "
            f"from {name} = {cohort.since:.4g}{outside}."
        ]
    if not _all_start_alike(context.sample) or cohort.times.max() <= first:
        return []
    own = Cohort(cohort.population, cohort.times, first).shares_from(start)
    gap = np.abs(own - cohort.shares_from(start))[served].max()
    if gap <= _MATERIAL:
        return []
    note = (
        f"Prevalence is that of the long run. Every subject began in one state at {name} = "
        f"{first:.4g}, and such a cohort's shares differ by up to {gap:.2g}. For those, "
        "give `since`."
    )
    return cautions.warned([note])


def _of_start(cohort: Cohort, start: Floats, served: Bools, chosen: bool) -> list[str]:
    """Say how the cohort starts. Warn if we took its states, and others would change the answer."""
    spec = cohort.context.spec
    sample = cohort.context.sample
    given = cohort.population.initial
    gap = 0.0 if given else float(cohort.memory(start)[served].max())
    who = "as `initial` says" if given else "in any state"
    if not given and sample is None and gap > _MATERIAL:
        raise SpecificationError(
            f"The cohort's first states move a share by up to {gap:.2g}, and this file is from a "
            "release that did not store them. Give `initial`, with `since` for when the cohort "
            "starts so; or fit the model again."
        )
    if not given and sample:
        who = _as_entrants(spec, sample)
    when = f"at {spec.design.time} = {cohort.since:.4g}"
    note = "Prevalence is that of a cohort that starts "
    if cohort.endless:
        note += f"{who}, in an endless past."
    else:
        note += f"{when}, when the data do, {who}." if chosen else f"{when}, {who}."
    if cohort.times.min() < cohort.since:
        note += " Earlier times have those same shares."
    if sample and not sample.one_first_state and gap > _MATERIAL:
        note += (
            f" Another first state would move a share by up to {gap:.2g}. To choose the start, "
            "give `initial` and `since`."
        )
        return cautions.warned([note])
    return [note]


def _as_entrants(spec: Specification, sample: SampleSummary) -> str:
    graph = spec.graph
    shares = np.bincount(graph.reported, sample.first_states)
    if sample.one_first_state:
        return f"in state {graph.states[shares.argmax()]}, as every subject did"
    pairs = zip(graph.states, shares, strict=True)
    parts = [f"{share:.1%} in state {state}" for state, share in pairs if share]
    return f"as the earliest {amount(sample.entrants)} entrants did ({listing(parts, quote=False)})"
