"""Every prediction with a stay clock, against Kolmogorov's equations for a model that equals it.

A hazard u / (1 + u) is that of two stages of rate 1. So a model with that hazard out of state 2 is
a Markov one on more states, in which the time already spent says how likely each stage is.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests.stays import exact
from tests.truth.equations import solve

STAGES = "np.log(u) + np.log1p(u)"
PARAMS = {
    "1->2:Intercept": -0.5,
    "1->2:gompertz(t)": 0.15,
    "1->2:x": 0.4,
    "1->3:Intercept": -2.5,
    "1->3:I(t > 2.5)[T.True]": 1,
    **{f"2->{to}:Intercept": np.log(share) for to, share in [(1, 0.7), (3, 0.3)]},
    **{f"2->{to}:np.log(u)": 1 for to in (1, 3)},
    **{f"2->{to}:np.log1p(u)": -1 for to in (1, 3)},
}
WITHIN = np.eye(3)[[0, 1, 1, 2]]  # the state of each stage
START, END, STAYED, X = 1.0, 4.0, 0.6, 0.5
GIVEN = {"exog": {"x": X}, "stayed": STAYED, "draws": pd.DataFrame([PARAMS])}


@cache
def results():
    formulas = {"1->2": "gompertz(t) + x", "1->3": "I(t > 2.5)", "2->1": STAGES, "2->3": STAGES}
    return exact.model(transitions=formulas).fit()


def generator(t, x=X, stops=()):
    q = np.zeros((4, 4))
    q[0, 1] = np.exp(-0.5 + 0.15 * t + 0.4 * (x(t) if callable(x) else x))
    q[0, 3] = np.exp(-2.5 + (t > 2.5))
    q[1, 2], q[2, 0], q[2, 3] = 1, 0.7, 0.3
    q[list(stops)] = 0
    return q - np.diag(q.sum(axis=1))


def stages(stayed=STAYED):
    return np.array([[1, 0, 0, 0], [0, 1 / (1 + stayed), stayed / (1 + stayed), 0]])


def follow(p=None, start=START, end=END, reward=lambda t, q: q[:, :0], **how):
    p = stages() if p is None else p
    return solve(lambda t: generator(t, **how), p, start, end, [2, 2.5], reward)


def time_in(start, discount=0.0):
    return lambda t, q: WITHIN[:, :2] * np.exp(-discount * (t - start))


def agree(estimate, wanted):
    np.testing.assert_allclose(estimate._values.value.ravel(), np.ravel(wanted), atol=2e-6)


def test_probabilities_and_survival():
    ends = [START, *np.linspace(1.2, 6, 9)]
    wanted = np.array([follow(end=end)[0] @ WITHIN for end in ends])
    found = results().transition_probabilities(START, ends, **GIVEN)
    agree(found.select(from_=[1, 2]), wanted)
    agree(results().survival(START, ends, **GIVEN), 1 - wanted[..., 2])


def test_life_expectancy_and_visits():
    spent = follow(reward=time_in(START, 0.2))[1] * [1, 0.6]
    found = results().life_expectancy(START, END, discount=0.2, utilities=[1, 0.6], **GIVEN)
    agree(found, np.column_stack([spent, spent.sum(axis=1)]))
    entries = follow(reward=lambda t, q: (q @ WITHIN) * (1 - WITHIN))[1]
    agree(results().expected_visits(START, END, **GIVEN), entries)


def test_one_stay():
    left = [
        follow(stages()[[at]], reward=time_in(START), stops=stops)
        for at, stops in enumerate([(1, 2), (0,)])
    ]
    ends, spent = (np.vstack(part) for part in zip(*left, strict=True))
    ends = ends @ WITHIN
    agree(results().stay_survival(START, END, **GIVEN), np.diag(ends))
    agree(results().sojourn_time(START, END, **GIVEN), np.diag(spent))
    agree(results().next_state(START, END, **GIVEN), ends * (1 - np.eye(2, 3)))
    rates = [stages() @ generator(t) @ WITHIN for t in (1, 3)]
    agree(results().intensities([1, 3], **GIVEN).select(from_=[1, 2]), rates)


def test_first_passage_and_quantile():
    reach, timed = follow(reward=lambda t, q: q[:, 3:] * (t - START))
    found = results().first_passage(START, END, to=3, which="time", **GIVEN)
    agree(found.select(from_=[1, 2]), timed[:, 0] / reach[:, 3])
    back = results().first_passage(START, END, to=1, **GIVEN).select(from_=2)
    agree(back, follow(stops=[0])[0][1, 0])
    ages = [optimize.brentq(lambda t, r=r: follow(end=t)[0][r, 3] - 0.3, 1.1, 9) for r in (0, 1)]
    found = results().survival_quantile(START, 6, q=0.3, **GIVEN)
    np.testing.assert_allclose(found._values.value.ravel(), np.array(ages) - START, atol=1e-5)


def test_rows_with_their_own_states_starts_and_stays_along_a_path():
    rows = pd.DataFrame({"x": [0, 1, 1], "at": [0.5, 2, 3], "now": [2, 2, 1], "spent": [0, 3, 1]})
    path = pd.DataFrame({"t": [2], "x": [-1]})
    wanted = []
    for x, at, now, spent in rows.itertuples(index=False):
        first = stages(spent)[[now - 1]]
        wanted.append(follow(first, at, at + 2, x=lambda t, x=x: x if t < 2 else -1)[0] @ WITHIN)
    given = GIVEN | {"exog": rows, "stayed": "spent", "initial": "now", "path": path, "horizon": 2}
    agree(results().transition_probabilities("at", **given), wanted)
    mean = results().transition_probabilities("at", **given, average=True, weights=[1, 2, 3])
    agree(mean, np.average(wanted, axis=0, weights=[1, 2, 3]))


@pytest.mark.parametrize("average", [False, True])
def test_a_cohort_keeps_its_time_in_each_state(average):
    ages = [START, 2.2, 3.5]
    first = np.array([[0.4, 0.6]]) @ stages()
    alive = np.array([[follow(first, end=age, x=x)[0][0] for age in ages] for x in (-1, 1)])
    alive[..., 3] = 0
    spent = np.array(
        [
            [follow(p[None], age, 5, time_in(age, 0.1), x=x)[1][0] for p, age in zip(own, ages)]  # noqa: B905
            for own, x in zip(alive, (-1, 1), strict=True)
        ]
    )
    if average:
        alive, spent = alive.mean(axis=0), spent.mean(axis=0)
    total = alive.sum(axis=-1, keepdims=True)
    given = GIVEN | {"exog": pd.DataFrame({"x": [-1, 1]}), "initial": {1: 0.4, 2: 0.6}}
    given |= {"since": START, "average": average}
    agree(results().prevalence(ages, **given), alive @ WITHIN[:, :2] / total)
    table = results().life_table(ages, 5, discount=0.1, **given)
    agree(table.select(to=[1, 2]), spent / total)
