"""Time the package, against R's msm where that is installed.

python -m tests.benchmarks [--no-msm] [name ...]

Each benchmark runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

from statsmodels_msm import IdentificationWarning, MultiStateMarkov, PredictionWarning
from statsmodels_msm.datasets import load_ageing
from tests import reference
from tests.benchmarks import rivals, workloads

PROFILE = {"sex": 1, "educ": 1}


def timed(*functions, repeats=5):
    """Return each function's median time and last result. They take turns, to share any noise."""
    seconds, results = np.zeros((repeats, len(functions))), [None] * len(functions)
    for repeat in range(repeats):
        for at, function in enumerate(functions):
            results[at] = None
            began = time.perf_counter()
            results[at] = function()
            seconds[repeat, at] = time.perf_counter() - began
    return list(zip(np.median(seconds, axis=0), results, strict=True))


def fitter(data, arguments, formula="state ~ t", **options):
    return lambda: MultiStateMarkov.from_formula(formula, data, **arguments).fit(**options)


def describe(seconds, results):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
        20 if sys.platform == "darwin" else 10
    )
    state = "" if results.converged else ", NOT CONVERGED"
    return f"{seconds:.3g} s, {peak:.0f} MiB, -2ll {-2 * results.llf:.2f}{state}"


def report(work, ratio, target, *details):
    print(f"{work}: {ratio:.4g} (target: {target})", *(f"    {line}" for line in details), sep="\n")


def against_msm(work, target, fit, function, data, use_msm):
    [(seconds, results)] = timed(fit, repeats=9)
    theirs, text = rivals.run_msm(function, data) if use_msm else (np.nan, "msm was not run")
    report(
        f"{work}, times faster than msm", theirs / seconds, target, describe(seconds, results), text
    )


def paper_model(n, target, use_msm):
    data = load_ageing(n)
    fit = fitter(data, workloads.five_states())
    against_msm(f"22 parameters, {n:,} subjects", target, fit, "fit_five_states", data, use_msm)


def self_rated_health(use_msm):
    name = "hrs_self_rated_health"
    data = reference.table(name)
    fit = fitter(data, reference.arguments(name), "state ~ time")
    against_msm(name, 100, fit, "fit_self_rated_health", data, use_msm)


def million(_):
    fits = []
    for n in (100_000, 1_000_000):
        parts = (load_ageing(100_000, seed) for seed in range(n // 100_000))
        data = pd.concat(p.assign(id=p["id"] + 100_000 * at) for at, p in enumerate(parts))
        [(seconds, results)] = timed(
            fitter(data.reset_index(drop=True), workloads.five_states()), repeats=3
        )
        fits.append((seconds, f"{n:,}: {describe(seconds, results)}"))
    (small, first), (large, second) = fits
    report(
        "1,000,000 subjects, times 100,000",
        large / small,
        "at most 12, and 2048 MiB",
        first,
        second,
    )


def relative(work, target, slow, base, repeats=5):
    (seconds, results), (unit, _) = timed(slow, base, repeats=repeats)
    detail = describe(seconds, results) if hasattr(results, "llf") else f"{seconds:.3g} s"
    report(work, seconds / unit, f"at most {target}", f"{detail}; against {unit:.3g} s")


def three_splines(_):
    name = "idm_splines_lambda_1"
    common = reference.table(name), reference.arguments(name), "state ~ years"
    relative("3 splines by AIC, in fixed fits", 30, fitter(*common), fitter(*common, smoothing=1))


def ten_splines(_):
    common = load_ageing(10_000), workloads.five_states("pspline(t, k=10)")
    for criterion in ("aic", "reml"):
        slow, base = fitter(*common, smoothing=criterion), fitter(*common, smoothing=10)
        relative(f"10 splines by {criterion.upper()}, in fixed fits", 60, slow, base, repeats=1)


def continuous(_):
    for n in (1000, 10_000):
        data = load_ageing(n)
        slow, base = (
            fitter(data, workloads.five_states(grid=g)) for g in ("continuous", "observed")
        )
        relative(f"continuous grid, {n:,} subjects, in observed-grid fits", 8, slow, base)


def predictions(_):
    fit = fitter(load_ageing(1000), workloads.five_states())
    results, times = fit(), np.linspace(11, 21, 21)
    relative(
        "probabilities at 21 times, in fits",
        3,
        lambda: results.transition_probabilities(11, times, PROFILE),
        fit,
        9,
    )
    relative(
        "life expectancy from 65 to 120, in fits",
        3,
        lambda: results.life_expectancy(16, 71, PROFILE),
        fit,
        9,
    )


def profiles(_):
    data = load_ageing(100_000)
    fit = fitter(data, workloads.five_states())
    results, own = fit(), data.drop_duplicates("id")
    distinct = own.assign(educ=np.random.default_rng(0).random(len(own)))
    for kind, exog in (("the subjects' own", own), ("all distinct", distinct)):
        work = f"ten-year matrices for 100,000 profiles, {kind}, in fits of 100,000"
        relative(work, 1, lambda exog=exog: results.predict(11, 21, exog), fit, 3)


def twenty_states(_):
    [(seconds, results)] = timed(fitter(*workloads.twenty_states()), repeats=1)
    print("20 states, 300 parameters (target: converges in 2048 MiB)")
    print(f"    {describe(seconds, results)}")


def stiff(_):
    plain, with_stiff, arguments = workloads.with_stiff_intervals()
    relative(
        "5 stiff intervals, in fits without",
        1.5,
        fitter(with_stiff, arguments),
        fitter(plain, arguments),
        9,
    )


def one_pass(_):
    data = load_ageing(10_000)
    results = fitter(data, workloads.five_states())()
    eigen = rivals.eigen_pass(results.model, results.params, data)
    (ours, _), (theirs, (loglike, _)) = timed(
        lambda: results.model.score(results.params), eigen, repeats=9
    )
    each = 1e6 / results.model.state_table.to_numpy().sum()
    detail = f"{ours * each:.2f} against {theirs * each:.2f} microseconds an interval"
    report(
        "one pass, times faster than eigendecomposition",
        theirs / ours,
        5,
        detail,
        f"log-likelihoods differ by {abs(loglike - results.llf):.0e}",
    )


def importing(_):
    def load(names):
        return lambda: subprocess.run([sys.executable, "-c", f"import {names}"], check=True)

    relative(
        "import, in imports of statsmodels and patsy",
        1.2,
        load("statsmodels_msm"),
        load("statsmodels.base.model, patsy"),
        9,
    )


BENCHMARKS = {
    "n1000": lambda use_msm: paper_model(1000, 250, use_msm),
    "n10000": lambda use_msm: paper_model(10_000, 600, use_msm),
    **{
        function.__name__: function
        for function in (
            *(million, self_rated_health, three_splines, ten_splines, continuous),
            *(predictions, profiles, twenty_states, stiff, one_pass, importing),
        )
    },
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--no-msm", action="store_true", help="time our side alone")
    options = parser.parse_args()
    if unknown := set(options.names) - BENCHMARKS.keys():
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    if len(options.names) != 1:
        for name in options.names or BENCHMARKS:
            flags = ["--no-msm"] * options.no_msm
            subprocess.run([sys.executable, "-m", "tests.benchmarks", name, *flags], check=True)
    elif options.names[0] in ("self_rated_health", "three_splines") and not reference.locate():
        print(f"{options.names[0]}: skipped, as MSM_REFERENCE_DIR is not set")
    else:
        for category in (IdentificationWarning, PredictionWarning):
            warnings.simplefilter("ignore", category)
        BENCHMARKS[options.names[0]](not options.no_msm and rivals.has_msm())


if __name__ == "__main__":
    main()
