"""Fit random models to simulated data, looking for crashes and silent failures.

python -m tests.validation.sweep [count [first seed]]

Each seed is fitted twice: plainly, and with one of the FEATURES added.
"""

import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import optimize

from statsmodels_msm import IdentificationWarning, MultiStateMarkov, simulate

SOUND = {"optimum", "named", "named, unconverged"}


FEATURES = ["tensor", "cyclic", "quantile", "random", "misrecorded", "outcomes", "phases"]


def random_study(seed, feature=None):
    """Return simulated data in odd units, and the arguments of a model for them."""
    rng = np.random.default_rng(seed)
    size, n = int(rng.integers(2, 8)), int(np.exp(rng.uniform(np.log(30), np.log(2000))))
    absorbing = rng.random() < 0.7
    pairs = [
        (r, s)
        for r in range(1, size + 1 - absorbing)
        for s in range(1, size + 1)
        if s == r + 1 or (r != s and rng.random() < (0.8 if r == size == s + 1 else 0.25))
    ]
    unit, spread = 10.0 ** rng.uniform(-3, 5), 10.0 ** rng.uniform(-4, 5)
    centre, origin = spread * rng.choice([0, 3, 1000]), unit * rng.choice([0.5, 60])
    truth, formulas, params = {}, {}, {}
    for r, s in pairs:
        name, rate = f"{r}->{s}", np.exp(rng.normal(-1.5 if s == r + 1 else -3, 1))
        slope, effect = rng.normal(0, 0.08) / unit, rng.normal(0, 0.4) / spread
        truth[name] = "t + x + z"
        params[f"{name}:Intercept"] = np.log(rate / unit) - slope * origin - effect * centre
        params |= {f"{name}:t": slope, f"{name}:x": effect, f"{name}:z": rng.normal(0, 0.5)}
        baseline = rng.choice(
            ["1", "gompertz(t)", "weibull(t)", "pspline(t, k=6)"], p=[0.55, 0.25, 0.15, 0.05]
        )
        formulas[name] = baseline + " + x" * (rng.random() < 0.4) + " + z" * (rng.random() < 0.3)
    gaps = unit * rng.uniform(0.3, 2, (n, int(rng.integers(2, 8))))
    exog = pd.DataFrame(
        {
            "x": centre + spread * rng.normal(size=n),
            "z": (np.arange(n) % rng.integers(2, 9) == 0) * 1,
        }
    )
    living = sorted({r for r, _ in pairs})
    death = size if absorbing and rng.random() < 0.7 else None
    hidden = _hidden(feature, pairs, living, unit, params, np.random.default_rng([seed, 1]))
    data = simulate(
        truth,
        params,
        visits=origin + gaps.cumsum(axis=1),
        exog=exog,
        initial=rng.choice(living[: int(rng.integers(1, len(living) + 1))], n),
        death=death,
        time="t",
        rng=rng,
        **hidden,
    )
    grid = "continuous" if rng.random() < 0.15 else "observed"
    formulas[f"{pairs[0][0]}->{pairs[0][1]}"] = {
        "tensor": "tensor(t, x, k=4)",
        "cyclic": f"pspline(t, k=5, period={3 * unit}) + x",
        "quantile": "pspline(t, k=6, knots='quantile')",
        "random": "x + random(centre)",
    }.get(feature, formulas[f"{pairs[0][0]}->{pairs[0][1]}"])
    hidden |= {"initial": "estimate"} if feature == "outcomes" and len(living) > 1 else {}
    hidden |= {"initial": {1: 1}} if feature == "outcomes" and len(living) == 1 else {}
    arguments = {"transitions": formulas, "death": death, "grid": grid, **hidden}
    return data.assign(centre=data["id"] % 8), arguments


def _hidden(feature, pairs, living, unit, params, rng):
    """Return the arguments that hide states, and add their parameters to the truth."""
    if feature == "misrecorded" and len(living) > 1:
        errors = [pair for r in living[:-1] for pair in ((r, r + 1), (r + 1, r))]
        params |= {f"{r} as {s}:Intercept": rng.normal(-2.5, 0.7) for r, s in errors}
        return {"misclassification": errors, "true_state": "first"}
    if feature == "outcomes":
        scale, apart = 10.0 ** rng.uniform(-3, 4), rng.uniform(1, 3) * rng.choice([-1, 1])
        for state in living:
            params[f"y|{state}:Intercept"] = scale * (50 + apart * state)
            params[f"y|{state}:log_sd"] = np.log(scale) + rng.normal(0, 0.2)
        return {"outcomes": {"y": "gaussian"}, "censored": {99: living}}
    if feature == "phases":
        exits = {s: params.pop(f"1->{s}:Intercept") for r, s in pairs if r == 1}
        params |= {
            f"1[{k}]->{s}:Intercept": b + rng.normal() for k in (1, 2) for s, b in exits.items()
        }
        params["1[1]->1[2]:Intercept"] = np.log(0.5 / unit)
        return {"phases": {1: 2}}
    return {}


def scipy_gain(results):
    """Return what BFGS adds to the penalised log-likelihood, started at the estimates."""
    model, start = results.model, results.params.to_numpy()
    scale = np.sqrt(np.diag(results.cov_params()))
    values, vectors = np.linalg.eigh(results.cov_params() / np.outer(scale, scale))
    axes = scale[:, None] * (vectors * np.sqrt(np.abs(values)))[:, -model.k_free :]
    roots = [np.zeros((1, len(start)))]
    for penalty, value in zip(results._spec.penalties, results.smoothing, strict=True):
        own = np.eye(len(start))[results.params.index.str.startswith(penalty.name)]
        roots.append(np.sqrt(value) * (penalty.root if len(penalty.root) else own))
    root = np.vstack(roots)

    def loss(x):
        params = start + axes @ x
        value = np.sum((root @ params) ** 2) / 2 - model.loglike(params)
        return value, (root.T @ (root @ params) - model.score(params)) @ axes

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zero = np.zeros(model.k_free)
        found = optimize.minimize(loss, zero, jac=True, options={"maxiter": 15, "gtol": 1e-4})
    return loss(zero)[0] - found.fun


def _beaten(results):
    """Say whether 30 other starts find a higher maximum, where states are hidden."""
    if not results.model._spec.hidden:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        again = results.model.fit(starts=30, rng=1, smoothing=results.smoothing)
    return again.llf_penalized > results.llf_penalized + 0.05


def _is_due(warning, results):
    """Say whether a warning is of swapped labels, and names states whose means do not rise."""
    named = re.match(r"States ([\d, ]+) may have swapped labels", str(warning.message))
    if not named:
        return False
    means = [results.params[f"y|{state}:Intercept"] for state in named[1].split(", ")]
    return means != sorted(means)


def outcome(seed, seconds=None, feature=None):
    """Return one of SOUND, or else what went wrong. Note the fit's time in a dict, if given."""
    data, arguments = random_study(seed, feature)
    model = MultiStateMarkov.from_formula("state ~ t", data, subject="id", **arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The observed grid is coarse")  # as it is meant to be
        began = time.perf_counter()
        results = model.fit()
        if seconds is not None:
            seconds[seed] = time.perf_counter() - began
        str(results.summary())
    if not results.converged:
        return "named, unconverged" if results.unidentified and caught else "not converged"
    caught = [w for w in caught if not _is_due(w, results)]
    if [w.category for w in caught] != [IdentificationWarning] * bool(results.unidentified):
        return f"unexpected warnings: {[str(w.message) for w in caught]}"
    if not np.isfinite(results.bse.drop(results.unidentified)).all():
        return "a standard error is missing"
    if results.unidentified:
        return "named"
    if _beaten(results):
        return "a lower maximum"
    return "optimum" if scipy_gain(results) < 0.001 else "improvable"


def _timed(job):
    seconds = {}
    return outcome(job[0], seconds, job[1]), seconds[job[0]]


def main(count=300, first=0):
    seeds = range(first, first + count)
    jobs = [(seed, own) for seed in seeds for own in (None, FEATURES[seed % len(FEATURES)])]
    with ProcessPoolExecutor() as pool:
        rows = [(*job, *found) for job, found in zip(jobs, pool.map(_timed, jobs), strict=True)]
    table = pd.DataFrame(rows, columns=["seed", "feature", "outcome", "seconds"]).fillna("plain")
    failed = table[~table["outcome"].isin(SOUND)]
    seconds = table.groupby("feature")["seconds"].agg(["median", "max"]).round(3)
    print(pd.crosstab(table["feature"], table["outcome"]).join(seconds).to_string())
    print(pd.concat([failed, table.nlargest(5, "seconds")]).to_string())
    return int(len(failed) > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
