"""Coverage of intervals for populations and empty groups, and the count of false warnings.

python -m tests.validation.populations [replicates]
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.linalg import expm

from statsmodels_msm import MultiStateMarkov, simulate

RATES = {"1->2": 0.2, "2->1": 0.1, "1->3": 0.03, "2->3": 0.15}
Q = np.array([[-0.23, 0.2], [0.1, -0.25]])
LOGS = {f"{move}:Intercept": np.log(rate) for move, rate in RATES.items()}


def fit(data, transitions, death, **arguments):
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=transitions, death=death, **arguments
    ).fit()


def covers(estimate, truth):
    lower, upper = estimate.summary_frame()[["lower", "upper"]].iloc[0]
    return np.nan if np.isnan(lower) else 100 * (lower <= truth <= upper)


def deaths(people, lives, end):
    last = people.assign(time=lives.clip(max=end), state=1 + (lives < end))
    return pd.concat([people.assign(time=0.0, state=1), last])


def coverage(seed):
    warnings.simplefilter("ignore")
    rng, found = np.random.default_rng(seed), {}
    first = np.array([0.8, 0.2])
    initial = dict(zip([1, 2], first, strict=True))
    data = simulate(list(RATES), LOGS, visits=range(5), n=300, initial=initial, death=3, rng=rng)
    results = fit(data, list(RATES), 3)
    shares = results.observed_prevalence(3, formula="C(time)")
    living = first @ expm(3 * Q)
    years = living @ np.linalg.solve(Q, expm(3 * Q) - np.eye(2)) / living.sum()
    found["observed prevalence"] = covers(shares, living[0] / living.sum())
    found["healthy years from it"] = covers(results.life_table([3], 6, initial=shares), years[0])

    people = pd.DataFrame({"id": range(1000), "centre": np.arange(1000) % 40})
    rates = 0.1 * np.exp(rng.normal(0, 0.8, 40))
    results = fit(
        deaths(people, rng.exponential(1 / rates[people["centre"]]), 20),
        {"1->2": "random(centre)"},
        2,
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    at_large = np.average(np.exp(-2 * np.exp(0.8 * nodes)), weights=weights)
    new, own = (results.survival(0, 20, {"centre": c}, average=True) for c in (None, range(40)))
    found["survival over new centres"] = covers(new, at_large)
    found["survival over the fitted centres"] = covers(own, np.exp(-20 * rates).mean())

    people = pd.DataFrame({"id": range(115), "treated": np.arange(115) >= 100})
    results = fit(deaths(people, rng.exponential(40, 115), 5), {"1->2": "treated"}, 2)
    gain = results.survival(0, 5, {"treated": True}) - results.survival(0, 5, {"treated": False})
    found["contrast with a small group"] = covers(gain, 0)
    found["the same, where it has no events"] = covers(gain, 0) if results.unidentified else np.nan
    return found


def warned(seed):
    """Fit a true model to ample data, use it in the usual ways, and return what was warned of."""
    rng, n = np.random.default_rng(seed), 800
    moves = [move for move in RATES if move != "2->1" or seed % 2]
    params = {f"{move}:Intercept": np.log(RATES[move]) for move in moves}
    for term, spread in {"gompertz(time)": 0.03, "x": 0.3, "sex": 0.3}.items():
        params |= {f"{move}:{term}": rng.normal(0, spread) for move in moves}
    exog = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.integers(0, 2, n)})
    visits = rng.uniform(0.5, 2, (n, 6)).cumsum(axis=1)
    plan = {
        "covariates": "gompertz(time) + x + sex",
        "observation": ["panel", "exact"][seed // 2 % 2],
    }
    data = simulate(moves, params, visits=visits, exog=exog, death=3, rng=rng, **plan)
    data["w"] = 1 + data["id"] % 3 * (seed // 4 % 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(data, moves, 3, grid="continuous", weights="w", **plan)
        str(results.summary())
        results.simulate()
        man, woman = {"x": 0, "sex": 1}, {"x": 0, "sex": 0}
        results.transition_probabilities(1, [3, 8], exog.head(5))
        results.survival(1, 8, man) / results.survival(1, 8, woman)
        results.survival_quantile(1, 999, man)
        results.life_table([2, 4, 6], 40, woman)
        results.first_passage(1, 8, exog, which="time", average=True, draws=0)
    return [str(one.message)[:90] for one in caught]


def main(replicates=400):
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(coverage, range(replicates)))
        print(table.agg(["mean", "count"]).T.round(1).to_string())
        messages = list(pool.map(warned, range(replicates)))
    print(f"{sum(map(bool, messages))} of {replicates} ordinary analyses warned")
    for message, count in Counter(one for own in messages for one in own).most_common():
        print(count, message)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
