"""Timing functions in turns, and printing the ratios."""

import os
import resource
import sys
import time

import numpy as np

from statsmodels_msm import MultiStateMarkov
from tests.benchmarks import rivals


def timed(*functions, repeats=5, clock=time.perf_counter):
    """Return each function's median time and last result. They take turns, to share any noise."""
    seconds, results = np.zeros((repeats, len(functions))), [None] * len(functions)
    for repeat in range(repeats):
        for at, function in enumerate(functions):
            results[at] = None
            began = clock()
            results[at] = function()
            seconds[repeat, at] = clock() - began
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


def against_msm(work, target, fit, function, data, use_r):
    [(seconds, results)] = timed(fit, repeats=9)
    theirs, text = rivals.run_msm(function, data) if use_r else (np.nan, "msm was not run")
    report(
        f"{work}, times faster than msm", theirs / seconds, target, describe(seconds, results), text
    )


def relative(work, target, slow, base, repeats=5, clock=time.perf_counter):
    (seconds, results), (unit, _) = timed(slow, base, repeats=repeats, clock=clock)
    detail = describe(seconds, results) if hasattr(results, "llf") else f"{seconds:.3g} s"
    report(
        work,
        seconds / unit,
        target if target == "none" else f"at most {target}",
        f"{detail}; against {unit:.3g} s",
    )


def under(kernel, function):
    def run():
        os.environ["STATSMODELS_MSM_KERNEL"] = kernel
        try:
            return function()
        finally:
            del os.environ["STATSMODELS_MSM_KERNEL"]

    return run
