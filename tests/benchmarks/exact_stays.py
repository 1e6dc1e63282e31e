"""Fits with the stay clock on exact times, against their Markov twins and R's flexsurv."""

import numpy as np
import pandas as pd

from tests.benchmarks import rivals, workloads
from tests.benchmarks.timing import describe, fitter, relative, report, timed

PLAN = {"subject": "id", "observation": "exact", "grid": "continuous", "covariates": "over40"}


def _fitter(data, baseline, after_recovery=None):
    moves = dict.fromkeys(workloads.ILLNESS_DEATH, baseline) | {"2->3": after_recovery or baseline}
    return fitter(data, {**PLAN, "transitions": moves, "stay": "u"})


def exact_stays(use_r):
    data = workloads.ebmt3()
    data = data.assign(over40=(data["age"] == ">40").astype(int))[["id", "t", "state", "over40"]]
    copies = (
        data.assign(id=data["id"] + 10_000 * k, t=data["t"] * (1 + k / 997)) for k in range(20)
    )
    many = pd.concat(copies)
    for work, table, terms in [
        ("weibull(u) on ebmt3", data, ["weibull({})"]),
        ("both clocks on ebmt3", data, ["weibull({})", "gompertz(t) + weibull({})"]),
        ("pspline(u) on ebmt3", data, ["pspline({})"]),
        ("weibull(u) on 44,080 subjects", many, ["weibull({})"]),
        ("both clocks on 44,080 subjects", many, ["weibull({})", "gompertz(t) + weibull({})"]),
    ]:
        pair = (_fitter(table, *(term.format(clock) for term in terms)) for clock in "ut")
        relative(f"{work}, in fits of the Markov twin", 2, *pair)
    [(ours, results)] = timed(_fitter(data, "weibull(u)"), repeats=9)
    theirs, text = _flexsurv(data) if use_r else (np.nan, "flexsurv was not run")
    work = "weibull(u) on ebmt3, times faster than flexsurv"
    report(work, theirs / ours, 1, describe(ours, results), text)


def _flexsurv(data):
    after = data.groupby("id")[["t", "state"]].shift(-1)
    stays = data.assign(length=after["t"] - data["t"], to=after["state"]).dropna()
    done = rivals.run_script("flexsurv.R", stays.rename(columns={"state": "from"}))
    if done.returncode:
        return np.nan, f"flexsurv failed: {done.stderr.strip()}"
    seconds, deviance, version = done.stdout.split()[-3:]
    return float(seconds), f"flexsurv {version}: {float(seconds):.3g} s, -2ll {float(deviance):.2f}"
