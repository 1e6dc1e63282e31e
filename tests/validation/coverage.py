"""Do the intervals cover, and do the tests keep their size? A seeded simulation study.

python -m tests.validation.coverage [replicates]

It prints the Markdown tables of docs/validation.md. Each replicate has a seed of its
own, so the answer does not depend on the number of processes.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from statsmodels_msm import MultiStateMarkov, simulate
from tests import oracle

# The log hazard of 1->2 at x = 0, and the term that fits it.
SHAPES = {
    "constant": (lambda t: -1.6 + 0 * t, "1"),
    "Gompertz": (lambda t: -2.4 + 0.1 * t, "gompertz(t)"),
    "Weibull": (lambda t: -2.8 + 0.6 * np.log(t), "weibull(t)"),
    "curved": (lambda t: -1.6 + 0.6 * np.sin(t / 2.5), "pspline(t, k=8)"),
}
OTHERS = {"2->1": -1.6, "1->3": -3.2, "2->3": -2.0}
EFFECT, START, TIMES = 0.5, 3, [4.0, 8.0, 12.0]
COVARIANCES = ("oim", "robust", "cluster")


def study(shape, n, seed):
    """Simulate entry between 1 and 10, then four visits 1 to 2 years apart."""
    rng = np.random.default_rng([list(SHAPES).index(shape), n, seed])
    visits = np.column_stack([rng.uniform(1, 10, n), rng.uniform(1, 2, (n, 4))]).cumsum(axis=1)
    exog = {
        "x": rng.integers(0, 2, n),
        "z": rng.random(n),
        "g": rng.integers(0, 3, n),
        "site": np.arange(n) % 50,
    }
    baseline = SHAPES[shape][0]  # noqa: F841 (the formula uses it)
    params = {
        "1->2:baseline(t)": 1,
        "1->2:x": EFFECT,
        **{f"{m}:Intercept": b for m, b in OTHERS.items()},
    }
    formulas = {"1->2": "0 + baseline(t) + x", **dict.fromkeys(OTHERS, "1")}
    initial = {1: 0.7, 2: 0.3}
    return simulate(
        formulas, params, visits=visits, exog=exog, initial=initial, death=3, time="t", rng=rng
    )


def model(data, term, grid="observed"):
    formulas = {"1->2": f"{term} + x", **dict.fromkeys(OTHERS, "1")}
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=formulas, death=3, grid=grid
    )


@cache
def truth(shape):
    def q(t):
        logs = {"1->2": SHAPES[shape][0](t) + EFFECT, **OTHERS}
        return oracle.generator({move: np.exp(value) for move, value in logs.items()}, 3)

    p, years = oracle.solve(q, START, START + 10, lambda t: np.array([[1.0], [1], [0]]))
    return {
        "coefficient": [EFFECT],
        "hazard": [q(t)[0, 1] for t in TIMES],
        "probability": p[0],
        "expectancy": years[0],
    }


def judge(results, shape, seed):
    """Return each quantity's error in per cent, and whether its interval covers."""
    options = {"exog": {"x": 1}, "rng": seed}
    limits = results.conf_int().loc["1->2:x"]
    found = {
        "coefficient": pd.DataFrame(
            {"estimate": [results.params["1->2:x"]], "lower": limits[0], "upper": limits[1]}
        ),
        "hazard": results.intensities(TIMES, **options).select(from_=1, to=2).summary_frame(),
        "probability": results.transition_probabilities(START, START + 10, **options)
        .select(from_=1)
        .summary_frame(),
        "expectancy": results.life_expectancy(START, START + 10, **options)
        .select(from_=1, to="total")
        .summary_frame(),
    }
    row = {"flagged": bool(results.unidentified) or not results.converged}
    for name, true in truth(shape).items():
        table = found[name]
        for at, value in enumerate(true):
            row[name, "bias", at] = 100 * (table["estimate"][at] / value - 1)
            row[name, "cover", at] = 100 * (table["lower"][at] <= value <= table["upper"][at])
    return row


def intervals(shape, n, seed):
    """Fit one simulated study in each way, keyed by grid, smoothing and covariance."""
    warnings.simplefilter("ignore", ModelWarning)  # such fits are counted, and kept
    data, rows = study(shape, n, seed), {}
    for grid in ("continuous",) if shape == "constant" else ("observed", "continuous"):
        built = model(data, SHAPES[shape][1], grid)
        criteria = ["aic"] + ["reml"] * (shape == "curved" and grid == "continuous")
        for criterion in criteria:
            results = built.fit(smoothing=criterion)
            label = criterion.upper() * (shape == "curved")
            rows[grid, label, "opg"] = judge(results, shape, seed)
        if grid == "continuous" and (n < 1000 or shape == "constant"):
            for cov_type in COVARIANCES:
                groups = {"groups": "site"} if cov_type == "cluster" else None
                again = built.fit(
                    results.params, smoothing=results.smoothing, cov_type=cov_type, cov_kwds=groups
                )
                rows[grid, label, cov_type] = judge(again, shape, seed)
    return rows


def pvalues(n, seed):
    """Run each test where its hypothesis is true."""
    warnings.simplefilter("ignore", ModelWarning)
    data = study("constant", n, seed)
    base, wider, smooth = (
        model(data, "1").fit(),
        model(data, "C(g)").fit(),
        model(data, "pspline(z, k=8)"),
    )
    found = {
        "`t_test`": wider.t_test("1->2:C(g)[T.1] = 0").pvalue,
        "`wald_test_terms`, 2 df": wider.wald_test_terms().table.loc["1->2:C(g)", "pvalue"],
        "`compare_lr_test`, 2 df": wider.compare_lr_test(base)[1],
    }
    for criterion in ("aic", "reml"):
        table = smooth.fit(smoothing=criterion).wald_test_terms().table
        found[f"a smooth, lambda by {criterion.upper()}"] = table.loc[
            "1->2:pspline(z, k=8)", "pvalue"
        ]
    return found


def cell(table, name):
    """Show the largest bias among a quantity's values, and their mean coverage."""
    bias, cover = (
        table[[key for key in table if key[:2] == (name, part)]].mean()
        for part in ("bias", "cover")
    )
    return f"{max(bias, key=abs):+.1f} / {cover.mean():.1f}"


def main(replicates=300):
    seeds, names = range(replicates), list(truth("constant"))
    print("| hazard | subjects | grid | lambda | covariance |", " | ".join(names), "| flagged |")
    print("|---" * 10 + "|")
    with ProcessPoolExecutor() as pool:
        for shape in SHAPES:
            for n in (300, 3000):
                found = list(pool.map(partial(intervals, shape, n), seeds))
                for way in found[0]:
                    table = pd.DataFrame([one[way] for one in found])
                    cells = [
                        shape,
                        n,
                        *way,
                        *(cell(table, name) for name in names),
                        table["flagged"].sum(),
                    ]
                    print("|", " | ".join(map(str, cells)), "|", flush=True)
        print("\n| test | 300 subjects | 3,000 subjects |\n|---|---|---|")
        small, large = (
            100 * (pd.DataFrame(pool.map(partial(pvalues, n), seeds)) <= 0.05).mean()
            for n in (300, 3000)
        )
    for name, size in small.items():
        print(f"| {name} | {size:.1f} | {large[name]:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
