"""Fit random models to simulated data, looking for crashes and silent failures.

python -m tests.validation.sweep [count [first seed]]
"""

import collections
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize

from statsmodels_msm import IdentificationWarning, MultiStateMarkov, simulate

SOUND = {"optimum", "named", "named, unconverged"}


def random_study(seed):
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
    data = simulate(
        truth,
        params,
        visits=origin + gaps.cumsum(axis=1),
        exog=exog,
        initial=rng.choice(living[: int(rng.integers(1, len(living) + 1))], n),
        death=death,
        time="t",
        rng=rng,
    )
    grid = "continuous" if rng.random() < 0.15 else "observed"
    return data, {"transitions": formulas, "death": death, "grid": grid}


def scipy_gain(results):
    """Return what BFGS adds to the penalised log-likelihood, started at the estimates."""
    model, start = results.model, results.params.to_numpy()
    scale = np.sqrt(np.diag(results.cov_params()))
    values, vectors = np.linalg.eigh(results.cov_params() / np.outer(scale, scale))
    axes = scale[:, None] * (vectors * np.sqrt(np.abs(values)))[:, -model.k_free :]
    roots = [np.zeros((1, len(start)))]
    for name, value in results.smoothing.items():
        own = np.eye(len(start))[results.params.index.str.startswith(name)]
        roots.append(np.sqrt(value) * np.diff(own, 2, axis=0))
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


def outcome(seed, seconds=None):
    """Return one of SOUND, or else what went wrong. Note the fit's time in a dict, if given."""
    data, arguments = random_study(seed)
    model = MultiStateMarkov.from_formula("state ~ t", data, subject="id", **arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        results = model.fit()
        if seconds is not None:
            seconds[seed] = time.perf_counter() - began
        str(results.summary())
    if not results.converged:
        return "named, unconverged" if results.unidentified and caught else "not converged"
    if [w.category for w in caught] != [IdentificationWarning] * bool(results.unidentified):
        return f"unexpected warnings: {[str(w.message) for w in caught]}"
    if not np.isfinite(results.bse.drop(results.unidentified)).all():
        return "a standard error is missing"
    if results.unidentified:
        return "named"
    return "optimum" if scipy_gain(results) < 0.001 else "improvable"


def main(count=300, first=0):
    found, seconds = [], {}
    for seed in range(first, first + count):
        found.append(outcome(seed, seconds))
        if found[-1] not in SOUND:
            print(f"seed {seed}: {found[-1]}", flush=True)
    print(dict(collections.Counter(found)))
    slowest = max(seconds, key=seconds.get)
    median = np.median(list(seconds.values()))
    print(f"median {median:.3f} s; slowest {seconds[slowest]:.1f} s (seed {slowest})")
    return int(not SOUND.issuperset(found))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
