"""The stay clock on exact times: fits and predictions, against Markov twins and R's flexsurv."""

import numpy as np
import pandas as pd

from tests.benchmarks import rivals, workloads
from tests.benchmarks.timing import describe, fitter, relative, report, timed

FEW_DRAWS = 10  # of flexsurv's, which each simulate 100,000 subjects from each state
PLAN = {"subject": "id", "observation": "exact", "grid": "continuous", "covariates": "over40"}


def _fitter(data, baseline, after_recovery=None):
    moves = dict.fromkeys(workloads.ILLNESS_DEATH, baseline) | {"2->3": after_recovery or baseline}
    return fitter(data, {**PLAN, "transitions": moves, "stay": "u"})


def _ebmt3():
    data = workloads.ebmt3()
    return data.assign(over40=(data["age"] == ">40").astype(int))[["id", "t", "state", "over40"]]


def exact_stays(use_r):
    data = _ebmt3()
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


def stay_predictions(use_r):
    data = _ebmt3()
    results = _fitter(data, "weibull(u)")()
    times = np.linspace(0.25, 5, 20)
    [(ours, found)] = timed(lambda: results.transition_probabilities(0, times, {"over40": 1}))
    theirs, text = np.nan, "flexsurv was not run"
    if use_r:
        done = rivals.run_script("flexsurv_predict.R", _stays(data), str(FEW_DRAWS))
        text = f"flexsurv failed: {done.stderr.strip()}"
        if not done.returncode:
            once, each, failed, version = done.stdout.split()[-4:]
            theirs = float(once) + 1000 * float(each)
            text = (
                f"flexsurv {version}: {theirs:.0f} s, scaled up from {FEW_DRAWS} draws; "
                f"P(1, 3) at 5 years {float(failed):.4f}"
            )
    failed = found.matrix(time=5).loc[1, 3]
    work = "probabilities at 20 times with 1,000 draws, times faster than flexsurv"
    report(work, theirs / ours, 100, f"{ours:.2f} s; P(1, 3) at 5 years {failed:.4f}", text)


def _stays(data):
    after = data.groupby("id")[["t", "state"]].shift(-1)
    stays = data.assign(length=after["t"] - data["t"], to=after["state"]).dropna()
    return stays.rename(columns={"state": "from"})


def _flexsurv(data):
    done = rivals.run_script("flexsurv.R", _stays(data))
    if done.returncode:
        return np.nan, f"flexsurv failed: {done.stderr.strip()}"
    seconds, deviance, version = done.stdout.split()[-3:]
    return float(seconds), f"flexsurv {version}: {float(seconds):.3g} s, -2ll {float(deviance):.2f}"
