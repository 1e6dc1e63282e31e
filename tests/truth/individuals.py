"""Individuals' lives, event by event, by thinning."""

import numpy as np


def simulate(generator, first, start, end, rng):
    """Return the times of each individual's events, and the phase after each, from `first` on.

    Both have a column for each individual. `generator` takes a time for each, and gives a Q for
    each. A proposed event that is rejected, or is after `end`, leaves the phase as it was.
    """
    everyone = np.arange(len(first))
    t = np.broadcast_to(start, everyone.shape)
    leaving = [-generator(t + share * (end - t)).min(axis=(1, 2)) for share in np.linspace(0, 1, 9)]
    ceiling = 5 * np.max(leaving, axis=0)  # room for a short window between those times
    times = [t]
    phases = [first]
    while np.any(t < end):
        t = np.minimum(t + rng.exponential(1 / ceiling), end)
        phase = phases[-1]
        chances = generator(t)[everyone, phase] / ceiling[:, None]
        chances[everyone, phase] += 1
        assert chances.min() >= 0, "a hazard is above the ceiling"
        times.append(t)
        phases.append(np.where(t < end, choose(chances, rng), phase))
    return np.array(times), np.array(phases)


def occurrences(rate, ceiling, start, end, rng):
    """Yield times of Poisson processes, one for each individual, and whether each is an event."""
    t = start
    while np.any(t < end):
        t = np.minimum(t + rng.exponential(1 / ceiling, len(t)), end)
        chances = rate(t) / ceiling
        assert chances.max() <= 1, "a rate is above the ceiling"
        yield t, (rng.random(len(t)) < chances) & (t < end)


def choose(chances, rng):
    """Draw a column from each row of probabilities."""
    return (rng.random((len(chances), 1)) < chances.cumsum(axis=1)).argmax(axis=1)


def phase_at(times, phases, t):
    """Return each individual's phase at their own time `t`."""
    return phases[(times <= t).sum(axis=0) - 1, np.arange(times.shape[1])]
