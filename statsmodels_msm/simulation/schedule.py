"""When each subject would be seen, and how, whatever happens to them."""

from dataclasses import dataclass, fields, replace

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.stays import covariates_of
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run, last_of_run
from statsmodels_msm.simulation.cohorts import cohorts, deviations, watched
from statsmodels_msm.specification.options import Codes
from statsmodels_msm.specification.schemes import (
    PANEL,
    is_dated_move,
    is_prompted,
    is_visit,
    is_watched,
)
from statsmodels_msm.specification.specification import Specification

SEEN = -1  # in place of a censoring code: the state itself is recorded
UNMEASURED = -1  # in place of a row: no real visit is like this one
_SUBCOHORT = 0.05  # of survivors followed long: if more lack an outcome, it is a subcohort's


@dataclass(frozen=True)
class Visits:
    """Rows sorted by subject and time. Each takes its covariates from a row of the panel."""

    subject: Ints
    time: Floats
    code: Ints
    scheme: Ints
    source: Ints  # that row, for the hazards
    own: Ints  # and for what is recorded of a hidden state
    like: Ints  # the real visit whose outcomes, trials and true state are measured here too

    def __getitem__(self, rows: Ints | Bools) -> "Visits":
        return Visits(*(getattr(self, part.name)[rows] for part in fields(self)))

    def merged(self, other: "Visits") -> "Visits":
        """Return the rows of both, in order."""
        names = (field.name for field in fields(self))
        both = Visits(*(np.append(getattr(self, name), getattr(other, name)) for name in names))
        return both[np.lexsort((both.time, both.subject))]

    @classmethod
    def of(cls, panel: Panel) -> "Visits":
        """Return a panel's own rows."""
        rows = np.arange(len(panel.row))
        died = panel.codes.absorbing[panel.code]
        source = np.where(panel.opens, rows, rows - 1)
        own = np.where(died, rows - 1, rows)
        like = np.where(died, UNMEASURED, rows)
        return cls(panel.subject, panel.time, panel.code, panel.scheme, source, own, like)

    def certain(self, panel: Panel) -> Bools:
        """Mark the rows that are recorded without error."""
        return panel.certain[self.like] & (self.like != UNMEASURED)

    @property
    def occasion(self) -> Ints:
        """The real row with what belongs to the visit, and not to the subject."""
        return np.where(is_prompted(self.scheme), self.like, self.own)

    def measure(self, panel: Panel, outcome: str) -> Bools:
        """Mark the rows at which an outcome is measured."""
        real = ~np.isnan(panel.emission_columns[outcome])
        measured = real[self.like] & (self.like != UNMEASURED)
        ever = np.bincount(panel.subject, real) > 0
        visits = np.bincount(panel.subject[panel.starts], minlength=len(ever))
        survived = (visits > 0) & ~panel.codes.absorbing[panel.code[panel.lasts]]
        long = survived & (visits >= np.median(visits[survived] if survived.any() else visits))
        if np.sum(long & ~ever) > _SUBCOHORT * long.sum():
            measured &= ever[self.subject]
        return measured


def plan_visits(spec: Specification, panel: Panel, rng: np.random.Generator) -> Visits:
    """Return the study's visits, continued past each real death.

    A subject who died borrows the later visits of a survivor of their cohort, counted from
    baseline, and with them what was measured at each.
    """
    codes = panel.codes
    real = Visits.of(panel)
    died = codes.absorbing[panel.code]
    baseline = panel.time[panel.firsts]
    elapsed = panel.time - baseline[panel.subject]
    like = real.like.copy()
    found_dead = died & is_visit(panel.scheme)  # at a visit, which would have been like others
    like[found_dead] = _visits_near(
        panel, _returns(panel, is_visit(panel.scheme)), elapsed[found_dead]
    )
    code = np.where(codes.known[panel.code], SEEN, panel.code)[like]
    code[like == UNMEASURED] = SEEN
    if (alive := np.flatnonzero(_mean_alive(codes)[panel.code])).size:
        code[died & is_dated_move(panel.scheme)] = panel.code[alive[0]]  # nobody was examined then
    scheme = np.where(codes.timed[panel.code] & is_dated_move(panel.scheme), PANEL, panel.scheme)
    visits = replace(real, code=code, scheme=scheme, like=like)

    dead, donor = _donors_by_cohort(panel, elapsed[panel.lasts], died[panel.lasts], rng)
    taker, rank = expand(panel.lasts[donor] - panel.firsts[donor] + 1)
    row = panel.firsts[donor][taker] + rank
    subject = dead[taker]
    last = panel.lasts[subject]
    time = baseline[subject] + elapsed[row]
    borrowed = replace(
        visits[row], subject=subject, time=time, source=real.source[last], own=real.own[last]
    )
    later = time > panel.time[last] + 1e-9 * elapsed[last]
    # An exactly timed death was not a visit, and goes once something follows it.
    replaced = died & ~is_visit(panel.scheme) & np.isin(panel.subject, subject[later])
    plan = _without_moves(spec, panel, visits[~replaced & ~panel.blank].merged(borrowed[later]))
    return _without_counted_events(panel, plan) if spec.graph.counts_events else plan


def _mean_alive(codes: Codes) -> Bools:
    """Mark the codes that say only that the subject is alive."""
    return np.asarray(codes.vague & ~codes.masks[:, ~codes.lasting].any(axis=1))


def _without_counted_events(panel: Panel, plan: Visits) -> Visits:
    """Let a real event's row show nothing, if it stays to change a covariate or end follow-up."""
    codes = panel.codes
    events = (is_dated_move(plan.scheme) | is_prompted(plan.scheme)) & ~first_of_run(plan.subject)
    if not codes.vague.any():
        if (events & ~last_of_run(plan.subject)).any():
            raise SpecificationError(
                "A covariate changes at dated moves or prompted visits, which a simulation draws "
                "afresh. To keep those changes it needs a code for a row that shows no state. "
                "Declare one, as in censored=99: the table need not use it."
            )
        return plan
    unseen = np.argmax(_mean_alive(codes) if _mean_alive(codes).any() else codes.vague)
    like = np.where(events, UNMEASURED, plan.like)
    return replace(plan, code=np.where(events, unseen, plan.code), like=like)


def _returns(panel: Panel, marked: Bools) -> Ints:
    """Return those of the marked rows that end an interval, and are of the living."""
    rows = panel.starts + 1
    return rows[marked[rows] & ~panel.codes.absorbing[panel.code[rows]]]


def _visits_near(panel: Panel, visits: Ints, wanted: Floats) -> Ints:
    """Return one of some visits for each time since baseline, as near to it as may be."""
    if not (visits.size and wanted.size):
        return np.full(len(wanted), UNMEASURED)
    elapsed = panel.time - panel.time[panel.firsts][panel.subject]
    visits = visits[np.argsort(elapsed[visits], kind="stable")]
    times, first, count = np.unique(elapsed[visits], return_index=True, return_counts=True)
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, wanted)
    return visits[first[nearest] + _spread_over(count[nearest])]


def like_prompted(panel: Panel, visits: Visits) -> Visits:
    """Have simulated prompted visits record what real ones did: the subject's own, if any."""
    real = _returns(panel, is_prompted(panel.scheme))
    if not real.size:  # as in a study that is only planned
        return visits
    baseline = panel.time[panel.firsts]
    wanted = visits.time - baseline[visits.subject]
    # On this scale, subjects are further apart than any two rows of one.
    gap = 3 * np.ptp(panel.time)
    places = gap * panel.subject[real] + panel.time[real] - baseline[panel.subject[real]]
    own = real[np.searchsorted((places[:-1] + places[1:]) / 2, gap * visits.subject + wanted)]
    like = np.where(panel.subject[own] == visits.subject, own, _visits_near(panel, real, wanted))
    code = panel.code[like]
    return replace(visits, code=np.where(panel.codes.known[code], SEEN, code), like=like)


def moves_like(panel: Panel, entered: Ints) -> Ints:
    """Return a real, exactly timed move for each simulated one: to the same state, if any was."""
    codes = panel.codes
    timed = _returns(panel, ~is_visit(panel.scheme) & ~is_prompted(panel.scheme))
    moves = timed[is_dated_move(panel.scheme[timed]) | (panel.code[timed] != panel.code[timed - 1])]
    like = np.full(len(entered), UNMEASURED)
    for state in np.flatnonzero(codes.lasting):
        own = np.flatnonzero(entered == state)
        for real in (moves[panel.state[moves] == state], moves[panel.state[moves] >= 0], timed):
            if real.size:
                like[own] = real[_spread_over(np.full(len(own), len(real)))]
                break
    return like


def _spread_over(counts: Ints) -> Ints:
    """Pick one of so many for each element, evenly, by the golden ratio's multiples."""
    return (np.arange(len(counts)) * (np.sqrt(5) - 1) / 2 % 1 * counts).astype(int)


def _donors_by_cohort(
    panel: Panel, follow_up: Floats, died: Bools, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Match the dead to survivors who were followed as long, as often and as closely as they."""
    length = np.round(follow_up / follow_up.max() * 1e9)  # so that equal ones tie
    ends = panel.starts + 1
    visits = np.bincount(panel.subject[ends], is_visit(panel.scheme[ends]), len(died))
    pace = np.log(np.maximum(visits, 1) / np.maximum(length, 1))

    def leaving(subjects: Ints) -> Floats:
        """Return the martingale residuals of the end of follow-up, which a death hides."""
        left = ~died[subjects]
        order = 2 * length[subjects] + np.where(left, 1, 0)  # a death comes first in a tie
        rank = np.unique(order, return_inverse=True)[1]
        at_risk = np.cumsum(np.bincount(rank)[::-1])[::-1]
        return np.asarray(left - np.cumsum(np.bincount(rank, left) / at_risk)[rank])

    matches = [
        subjects[np.array(_donors(follow_up[subjects], died[subjects], rng))]
        for subjects in cohorts(panel, leaving, deviations(pace, ~died), deviations(watched(panel)))
    ]
    dead, donor = np.hstack(matches)
    return dead, donor


def _donors(follow_up: Floats, died: Bools, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Match the dead to survivors followed longer, weighted by reverse Kaplan-Meier."""
    order = np.lexsort((~died, follow_up))
    hazard = ~died[order] / np.arange(len(order), 0, -1)
    hazard[-1] = 1  # whoever was followed longest stands for all longer follow-up
    cumulative = 1 - np.cumprod(1 - hazard)
    dead = np.flatnonzero(died)
    floor = cumulative[np.searchsorted(follow_up[order], follow_up[dead], side="right") - 1]
    possible = floor < cumulative[-1]
    draw = floor + (1 - rng.random(len(dead))) * (cumulative[-1] - floor)
    place = np.searchsorted(cumulative, np.minimum(draw[possible], cumulative[-1]))
    return dead[possible], order[place]


def _without_moves(spec: Specification, panel: Panel, visits: Visits) -> Visits:
    """Drop the rows that only recorded a real move, since simulated ones replace them."""
    needed = first_of_run(visits.subject) | last_of_run(visits.subject) | is_visit(visits.scheme)
    needed |= is_watched(visits.scheme) & ~is_watched(np.roll(visits.scheme, -1))
    for values in covariates_of(panel):
        needed |= first_of_run(values[visits.source])
    stayed = is_watched(panel.scheme) & (panel.state == np.roll(panel.state, 1))
    for outcome in spec.observation.outcomes:
        needed |= stayed[visits.like] & visits.measure(panel, outcome.name)
    return visits[needed]
