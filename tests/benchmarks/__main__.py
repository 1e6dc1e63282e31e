"""Time the package, against R's msm and mgcv where they are installed.

python -m tests.benchmarks [--no-r] [name ...]

Each benchmark runs in a process of its own, so that its peak memory is its own. The longest,
five_million and ten_million, run only when they are named.
"""

import argparse
import compileall
import os
import subprocess
import sys
import warnings

import numpy as np

import statsmodels_msm
from statsmodels_msm import (
    DataWarning,
    IdentificationWarning,
    PredictionWarning,
    reshape,
)
from statsmodels_msm.datasets import load_ageing
from statsmodels_msm.numerics import compiled
from tests import reference
from tests.benchmarks import registers, rivals, workloads
from tests.benchmarks.background import background
from tests.benchmarks.counted_events import counted_events
from tests.benchmarks.exact_stays import exact_stays, stay_predictions
from tests.benchmarks.frailty import frailty
from tests.benchmarks.panel_stays import panel_stays
from tests.benchmarks.surveys import replicates
from tests.benchmarks.timing import against_msm, describe, fitter, relative, report, timed, under
from tests.hidden import studies as hidden

PROFILE = {"sex": 1, "educ": 1}


def paper_model(n, target, use_r):
    data = load_ageing(n)
    fit = fitter(data, workloads.five_states())
    against_msm(f"22 parameters, {n:,} subjects", target, fit, "fit_five_states", data, use_r)


def self_rated_health(use_r):
    name = "hrs_self_rated_health"
    data = reference.table(name)
    fit = fitter(data, reference.arguments(name), "state ~ time")
    against_msm(name, 100, fit, "fit_self_rated_health", data, use_r)


def hidden_states(use_r):
    for name, case in reference.hidden_cases().items():
        if name.startswith(("cav", "psor")) and "params" in case["expect"]:
            data = reference.table(name)
            fit = fitter(data, reference.arguments(name), case["formula"])
            against_msm(name, 10 if "phases" in name else 30, fit, name, data, use_r)


def many_hidden(_):
    for kind in ("errors", "outcomes"):
        fits = []
        for n in (20_000, 100_000):
            data = hidden.table.__wrapped__(kind, n)
            [(seconds, results)] = timed(lambda k=kind, d=data: hidden.model(k, d).fit(), repeats=3)
            fits.append((seconds, f"{n:,}: {describe(seconds, results)}"))
        (small, first), (large, second) = fits
        work = f"hidden states ({kind}), 100,000 subjects, times 20,000"
        report(work, large / small, "at most 6, and 2048 MiB", first, second)


def own_ages(_):
    data = load_ageing(100_000)
    fit = fitter(data, workloads.five_states())
    results, now = fit(), data.drop_duplicates("id")
    now = now.assign(t=now["t"] + np.random.default_rng(0).random(len(now)))
    own = {"exog": now, "initial": "state", "draws": 0}
    for work, predict in {
        "ten-year survival": lambda: results.survival("t", horizon=10, **own),
        "life expectancy to 110": lambda: results.life_expectancy("t", 61, **own),
    }.items():
        relative(f"{work} from 100,000 distinct ages, in fits of 100,000", 3, predict, fit, 3)


def million(_):
    fits = []
    for n in (100_000, 1_000_000):
        fit = fitter(workloads.cohort(n), workloads.five_states())
        [(seconds, results)] = timed(fit, repeats=3)
        fits.append((seconds, f"{n:,}: {describe(seconds, results)}"))
    (small, first), (large, second) = fits
    report(
        "1,000,000 subjects, times 100,000",
        large / small,
        "at most 12, and 2048 MiB",
        first,
        second,
    )


def ten_million(_):
    fit = fitter(workloads.cohort(10_000_000), workloads.five_states())
    print("10,000,000 subjects (target: ten times 1,000,000, and 12288 MiB)")
    print(f"    {describe(*timed(fit, repeats=1)[0])}")


def splines(name):
    data, arguments, formula = workloads.splines(name)
    straight = {**arguments, "covariates": arguments["covariates"].replace("pspline", "gompertz")}
    for criterion in ("reml", "aic"):
        fit = fitter(data, arguments, formula, smoothing=criterion)
        (ours, results), (in_numpy, _), (unit, _) = timed(
            fit, under("numpy", fit), fitter(data, straight, formula), repeats=3
        )
        work = f"splines on {name} by {criterion.upper()}, in Gompertz fits"
        report(work, ours / unit, "none", describe(ours, results), f"NumPy alone: {in_numpy:.3g} s")


def against_mgcv(use_r):
    data, arguments, _ = workloads.splines("ebmt3")
    theirs, text = rivals.run_bam(data) if use_r else (np.nan, "mgcv was not run")
    for criterion in ("reml", "aic"):
        [(ours, results)] = timed(fitter(data, arguments, smoothing=criterion))
        work = f"splines on ebmt3 by {criterion.upper()}, times faster than bam"
        report(work, theirs / ours, 1, f"{describe(ours, results)}, edf {results.edf:.1f}", text)


def tensors(use_r):
    patients, arguments = workloads.rotterdam_surface()
    theirs, text = rivals.run_mgcv("gam.R", patients) if use_r else (np.nan, "mgcv was not run")
    data = reshape.from_events(patients, {2: ("years", "death")}, first=1)
    [(ours, results)] = timed(fitter(data, arguments, "state ~ time", smoothing="reml"))
    detail = f"{describe(ours, results)}, edf {results.edf:.1f}"
    report("a tensor on rotterdam, times faster than gam", theirs / ours, 1, detail, text)


def tensor_in_time(_):
    data, arguments, formula = workloads.splines("idm_cav")
    surfaces = {**arguments, "covariates": "tensor(years, dage) + pdiag"}
    for criterion in ("reml", "aic"):
        slow, base = (
            fitter(data, own, formula, smoothing=criterion) for own in (surfaces, arguments)
        )
        relative(
            f"three tensors on idm_cav by {criterion.upper()}, in fits of splines",
            10,
            slow,
            base,
            3,
        )


def centres(_):
    data, arguments = workloads.centres()
    base = fitter(data, {**arguments, "covariates": "x"})
    for count in (1, 4):
        moves = {
            m: "x" + " + random(centre)" * (at < count)
            for at, m in enumerate(arguments["transitions"])
        }
        work = f"1,000 centres on {count} of 4 transitions, 100,000 subjects, in fits without"
        relative(
            work,
            20 if count == 1 else "none",
            fitter(data, {**arguments, "transitions": moves}),
            base,
            3,
        )


def weibull(_):
    data, arguments, formula = workloads.splines("aneur")
    slow, base = (
        fitter(data, {**arguments, "covariates": term}, formula)
        for term in ("weibull(age - 60)", "gompertz(age)")
    )
    relative("weibull(age - 60) on aneur, in Gompertz fits", 5, slow, base)


def standardised(_):
    data, patients, arguments = workloads.rotterdam()
    results, treated = fitter(data, arguments)(), patients.assign(hormon=1)

    def predict():
        return results.survival(0, 10, treated, average=True)

    (ours, _), (in_numpy, _) = timed(predict, under("numpy", predict), repeats=3)
    work = "survival standardised over 2,982 patients, times faster than NumPy alone"
    report(work, in_numpy / ours, "none", f"{ours:.3g} s")


def bootstrap(_):
    fit = fitter(load_ageing(1000), workloads.five_states())
    results = fit()
    relative("200 bootstrap refits, in fits", 200, lambda: results.bootstrap(200), fit, 3)


def kernels(_):
    os.environ["STATSMODELS_MSM_THREADS"] = "1"
    results = fitter(load_ageing(10_000), workloads.five_states())()
    model, params, names = results.model, results.params, compiled.available()
    each = 1e6 / model.state_table.to_numpy().sum()
    for work, method in {"the scores and M": model.score, "the information": model.hessian}.items():
        found = timed(*(under(name, lambda f=method: f(params)) for name in names), repeats=9)
        costs = [
            f"{name} {seconds * each:.2f}" for name, (seconds, _) in zip(names, found, strict=True)
        ]
        print(f"microseconds an interval for {work}, on one thread: {', '.join(costs)}")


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

    # pip compiles what it installs; a checkout may have no bytecode.
    compileall.compile_dir(statsmodels_msm.__path__[0], quiet=1)
    relative(
        "import, in imports of statsmodels and patsy",
        1.2,
        load("statsmodels_msm"),
        load("statsmodels.base.model, patsy"),
        9,
    )


BENCHMARKS = {
    "n1000": lambda use_r: paper_model(1000, 1000, use_r),
    "n10000": lambda use_r: paper_model(10_000, 2000, use_r),
    **{
        name: lambda _, name=name: splines(name)
        for name in ("ageing", "idm_cav", "paq1000", "aneur", "ebmt3")
    },
    **{
        function.__name__: function
        for function in (
            *(self_rated_health, against_mgcv, weibull, million, twenty_states, continuous),
            *(predictions, profiles, standardised, bootstrap, replicates, stiff, kernels, one_pass),
            *(
                frailty,
                exact_stays,
                tensors,
                tensor_in_time,
                centres,
                hidden_states,
                many_hidden,
                own_ages,
            ),
            *(panel_stays, background, registers.register, registers.monthly, registers.cluster),
            *(stay_predictions, counted_events, importing, registers.five_million, ten_million),
        )
    },
}
NEED_TABLE = {
    "self_rated_health": "hrs_srhs",
    "idm_cav": "idm_cav",
    "paq1000": "paq1000",
    "aneur": "aneur",
    "weibull": "aneur",
    "tensor_in_time": "idm_cav",
    "hidden_states": "cav",
    "panel_stays": "idm_cav",
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--no-r", "--no-msm", action="store_true", help="time our side alone")
    options = parser.parse_args()
    if unknown := set(options.names) - BENCHMARKS.keys():
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")
    if len(options.names) != 1:
        for name in options.names or list(BENCHMARKS)[:-2]:
            flags = ["--no-r"] * options.no_r
            subprocess.run([sys.executable, "-m", "tests.benchmarks", name, *flags], check=True)
    elif (table := NEED_TABLE.get(options.names[0])) and not reference.has_table(table):
        print(f"{options.names[0]}: skipped, as it needs {table}.csv from MSM_REFERENCE_DIR")
    else:
        for category in (DataWarning, IdentificationWarning, PredictionWarning):
            warnings.simplefilter("ignore", category)
        BENCHMARKS[options.names[0]](not options.no_r and rivals.has_r())


if __name__ == "__main__":
    main()
