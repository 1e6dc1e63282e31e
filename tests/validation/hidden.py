"""Hidden states and phases, recovered from simulated visits.

python -m tests.validation.hidden [replicates]

It prints the Markdown tables of docs/validation.md.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import integrate, special
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov, PredictionWarning, simulate
from tests import oracle
from tests.validation.coverage import EFFECT, SHAPES, START, TIMES

DEATHS = {"1->3": -3.2, "2->3": -2.0}
WRONG = {"1 as 2:Intercept": special.logit(0.05), "2 as 1:Intercept": special.logit(0.15)}
curve = SHAPES["curved"][0]
ONSET, SCALE, STAYS, HORIZON = 0.3, 4.0, [1.0, 3.0, 6.0], 20.0


def misrecorded(n, seed):
    """Fit a spline under wrong records. Return errors in per cent, and coverage."""
    warnings.simplefilter("ignore", ModelWarning)
    warnings.simplefilter("ignore", PredictionWarning)
    rng = np.random.default_rng([n, seed])
    visits = np.column_stack([rng.uniform(1, 10, n), rng.uniform(0.75, 1.25, (n, 6))]).cumsum(
        axis=1
    )
    params = {
        "1->2:curve(t)": 1,
        "1->2:x": EFFECT,
        **WRONG,
        **{f"{m}:Intercept": b for m, b in DEATHS.items()},
    }
    common, others = {"death": 3, "misclassification": ["1<->2"]}, dict.fromkeys(DEATHS, "1")
    data = simulate(
        {"1->2": "0 + curve(t) + x", **others},
        params,
        visits=visits,
        exog={"x": rng.integers(0, 2, n)},
        initial={1: 0.7, 2: 0.3},
        time="t",
        rng=rng,
        **common,
    )
    results = MultiStateMarkov.from_formula(
        "state ~ t",
        data,
        subject="id",
        transitions={"1->2": "pspline(t, k=8) + x", **others},
        initial="estimate",
        grid="continuous",
        **common,
    ).fit(smoothing="reml")

    def q(t):
        logs = {"1->2": curve(t) + EFFECT, **DEATHS}
        return oracle.generator({move: np.exp(value) for move, value in logs.items()}, 3)

    p, years = oracle.solve(q, START, START + 10, lambda t: np.array([[1.0], [1], [0]]))
    period, errors = (
        (START, START + 10, {"x": 1}),
        results.misclassification_matrix(rng=seed).summary_frame(),
    )
    found = {
        "coefficient": (
            results.derive(lambda b: b["1->2:x"], method="delta").summary_frame(),
            [EFFECT],
        ),
        "wrong records": (errors.iloc[[1, 3]], special.expit(list(WRONG.values()))),
        "hazard": (
            results.intensities(TIMES, {"x": 1}, rng=seed).select(from_=1, to=2).summary_frame(),
            [q(t)[0, 1] for t in TIMES],
        ),
        "probability": (
            results.transition_probabilities(*period, rng=seed).select(from_=1).summary_frame(),
            p[0],
        ),
        "expectancy": (
            results.life_expectancy(*period, rng=seed).select(from_=1, to="total").summary_frame(),
            years[0],
        ),
    }
    row = {("flagged", "", 0): bool(results.unidentified) or not results.converged}
    for name, (table, truth) in found.items():
        for at, (true, one) in enumerate(zip(truth, table.itertuples(), strict=True)):
            row[name, "bias", at] = 100 * (one.estimate / true - 1)
            row[name, "cover", at] = 100 * (one.lower <= true <= one.upper)
    return row


def weibull_stays(shape, seed, n=2000):
    """Fit Markov and phase models to yearly visits, where illness lasts a Weibull time."""
    warnings.simplefilter("ignore", ModelWarning)
    rng = np.random.default_rng(seed)
    ill = rng.exponential(1 / ONSET, n)
    dead = ill + SCALE * rng.weibull(shape, n)
    visits = pd.DataFrame({"id": np.repeat(range(n), 11), "t": np.tile(range(11), n)})
    visits["state"] = 1 + (visits["t"] > ill[visits["id"]])
    deaths = pd.DataFrame({"id": range(n), "t": dead, "state": 3})[dead < 10]
    data = pd.concat([visits[visits["t"] < dead[visits["id"]]], deaths]).sort_values(["id", "t"])
    rows = {}
    for count in (1, 2, 3):
        results = MultiStateMarkov.from_formula(
            "state ~ t",
            data,
            subject="id",
            transitions=["1->2", "2->3"],
            death=3,
            phases={2: count},
        ).fit()
        lasting = results.stay_survival(0, STAYS, draws=0).select(from_=2).matrix()["stay"]
        years = [
            results.life_expectancy(0, end, draws=0).matrix().loc[2, "total"]
            for end in (5, HORIZON)
        ]
        rows[count] = [*lasting, *years, results.aic]
    return pd.DataFrame(rows).T


def main(replicates=300):
    names = ["coefficient", "wrong records", "hazard", "probability", "expectancy"]
    print("| subjects |", " | ".join(names), "| flagged |\n" + "|---" * 7 + "|")
    with ProcessPoolExecutor() as pool:
        for n in (500, 3000):
            mean = pd.DataFrame(pool.map(partial(misrecorded, n), range(replicates))).mean()
            mean.index = pd.MultiIndex.from_tuples(mean.index)
            mean = mean.sort_index()
            cells = [
                f"{max(mean[name, 'bias'], key=abs):+.1f} / {mean[name, 'cover'].mean():.1f}"
                for name in names
            ]
            print(f"| {n:,} |", " | ".join(cells), f"| {mean['flagged'].item():.1%} |", flush=True)
        print("\n| shape | model | lasts 1 | lasts 3 | lasts 6 | years of 5 | years of 20 | AIC |")
        print("|---" * 8 + "|")
        for shape in (0.6, 1.8):

            def lasts(t, shape=shape):
                return np.exp(-((np.asarray(t) / SCALE) ** shape))

            truth = [*lasts(STAYS), *(integrate.quad(lasts, 0, end)[0] for end in (5, HORIZON))]
            print(f"| {shape} | truth |", " | ".join(f"{x:.3f}" for x in truth), "| |")
            fits = pd.concat(pool.map(partial(weibull_stays, shape), range(replicates // 6)))
            mean = fits.groupby(level=0).mean()
            for count, (*values, aic) in mean.iterrows():
                name, gain = f"{count} phases" if count > 1 else "Markov", aic - mean.iloc[0, -1]
                print(
                    f"| | {name} |",
                    " | ".join(f"{x:.3f}" for x in values),
                    f"| {gain:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
