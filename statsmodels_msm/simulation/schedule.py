"""When each subject would be seen, and how, whatever happens to them."""

from dataclasses import dataclass, fields, replace

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, expand, first_of_run, last_of_run
from statsmodels_msm.specification.options import ENTRY, EXACT, PANEL

SEEN = -1  # in place of a censoring code: the state itself is recorded


@dataclass(frozen=True)
class Visits:
    """Rows sorted by subject and time. Each takes its covariates from a row of the panel."""

    subject: Ints
    time: Floats
    code: Ints
    scheme: Ints
    source: Ints  # that row, for the hazards
    own: Ints  # and for what is recorded of a hidden state
    certain: Bools  # whether it is recorded without error

    def __getitem__(self, rows: Ints | Bools) -> "Visits":
        return Visits(*(getattr(self, part.name)[rows] for part in fields(self)))

    def merged(self, other: "Visits") -> "Visits":
        """Return the rows of both, in order."""
        both = Visits(
            *(np.append(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        )
        return both[np.lexsort((both.time, both.subject))]

    @classmethod
    def of(cls, panel: Panel) -> "Visits":
        """Return a panel's own rows."""
        rows = np.arange(len(panel.row))
        own = rows - panel.codes.absorbing[panel.code]
        return cls(
            panel.subject,
            panel.time,
            panel.code,
            panel.scheme,
            rows - ~panel.opens,
            own,
            panel.certain,
        )


def plan_visits(panel: Panel, rng: np.random.Generator) -> Visits:
    """Return the study's visits, continued past each real death.

    A subject who died borrows the later visits of a survivor, counted from baseline.
    """
    codes, real = panel.codes, Visits.of(panel)
    died = codes.absorbing[panel.code]
    hidden = ~codes.known[panel.code] & ~died
    scheme = np.where(codes.timed[panel.code] & (panel.scheme == ENTRY), PANEL, panel.scheme)
    visits = replace(real, code=np.where(hidden, real.code, SEEN), scheme=scheme)

    baseline = panel.time[panel.firsts]
    elapsed = panel.time - baseline[panel.subject]
    dead, donor = _donors(elapsed[panel.lasts], died[panel.lasts], rng)
    taker, rank = expand(panel.lasts[donor] - panel.firsts[donor] + 1)
    row, subject = panel.firsts[donor][taker] + rank, dead[taker]
    last = panel.lasts[subject]
    time = baseline[subject] + elapsed[row]
    borrowed = Visits(
        subject,
        time,
        visits.code[row],
        visits.scheme[row],
        real.source[last],
        real.own[last],
        real.certain[row],
    )
    later = time > panel.time[last] + 1e-9 * elapsed[last]
    # An exactly timed death was not a visit, and goes once something follows it.
    replaced = died & (panel.scheme != PANEL) & np.isin(panel.subject, subject[later])
    return _without_moves(panel, visits[~replaced & ~panel.blank].merged(borrowed[later]))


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


def _without_moves(panel: Panel, visits: Visits) -> Visits:
    """Drop the rows that only recorded a real move, since simulated ones replace them."""
    needed = first_of_run(visits.subject) | last_of_run(visits.subject) | (visits.scheme == PANEL)
    needed |= (visits.scheme == EXACT) & (np.roll(visits.scheme, -1) != EXACT)
    for values in panel.columns.values():
        needed |= first_of_run(values[visits.source])
    return visits[needed]
