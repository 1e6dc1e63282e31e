"""Small simulated fits that between them use every kind of term and option.

python -m tests.saved.kinds FOLDER

writes each with and without its data, and the figures that it must give when opened. Those in
format1_kinds/ were written so by the release that had format 1, and are never rewritten.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov, Survey, simulate
from tests import studies
from tests.counted import studies as counted
from tests.surveys import samples as surveys

PROFILE = {"x": 0.5, "sex": 1, "site": "west", "my band": "high", "old": True}
CONSTANT = dict.fromkeys(studies.MOVES, "1")


def table():
    data = studies.illness(80)
    band = pd.cut(data["x"], [-9, -0.4, 0.4, 9], labels=["low", "middle", "high"])
    return data.assign(**{"my band": band}, old=data["id"] % 3 == 0, w=1 + data["id"] % 4 / 2)


def weights_and_clusters():
    data = table().assign(centre=lambda d: d["id"] % 12)
    formulas = {**CONSTANT, "1->2": 'Q("my band") + old', "2->1": "C(site, Sum) * sex"}
    model = studies.model(data, transitions=formulas, weights="w", grid=0.5)
    return model.fit(cov_type="cluster", cov_kwds={"groups": "centre", "use_correction": True})


def dates_and_named_states():
    data, names = table(), {1: "well", 2: "ill", 3: "dead"}
    born = pd.Timestamp("1990-03-01", tz="Europe/Paris") + pd.to_timedelta(data["id"], unit="D")
    state = data["state"].map(names).mask((data["state"] == 3) & data["old"], "moved")
    state = state.mask(data["id"].duplicated() & (data["state"] < 3) & (data.index % 7 == 0), "?")
    seen = born + pd.to_timedelta(data["t"] * 365.25, unit="D").dt.round("s")
    ends = ["well->dead", "ill->dead", "well->moved", "ill->moved"]
    return studies.model(
        data.assign(born=born, t=seen, state=state).set_index(["site", "id"], drop=False),
        transitions={"well<->ill": "gompertz(t)", **dict.fromkeys(ends, "sex")},
        death=["dead", "moved"],
        censored={"?": ["well", "ill"]},
        shared={"sex": ends, "1": [ends[:2], ends[2:]]},
        time_unit="years",
        time_origin="born",
        grid=np.arange(0, 12.0, 2),
    ).fit(cov_type="oim")


def mixed_schemes_and_missing_values():
    exog = table().drop_duplicates("id")[["x", "sex"]]
    data = simulate(
        studies.FORMULAS, studies.TRUTH, visits=[0, 3, 6], exog=exog, observation="exact", time="t"
    )
    moved = data["state"].diff().ne(0) & (data["id"] % 4 == 1)
    how = np.where(moved, "entry", np.where(data["id"] % 2 == 0, "exact", "panel"))
    data = data.assign(how=how, x=data["x"].mask(data["id"] == 5))
    formulas = {**CONSTANT, "1->2": "weibull(t) + x", "2->3": "I(t > 2.5)"}
    model = studies.model(
        data, transitions=formulas, observation="how", missing="drop", grid="continuous"
    )
    return model.fit(cov_type="robust")


def splines_by_reml():
    formulas = {
        "1->2": "pspline(t, k=5) + pspline(t, k=5, by=sex)",
        "2->1": "pspline(x, k=5, degree=2, order=1)",
        "1->3": "pspline(t, k=4)",
        "2->3": "pspline(t, k=4)",
    }
    shared = {"pspline(t, k=4)": ["1->3", "2->3"]}
    return studies.model(table(), transitions=formulas, shared=shared).fit(smoothing="reml")


def a_grid_of_lambdas():
    model = studies.model(table(), transitions={**CONSTANT, "1->2": "pspline(t + x, k=5)"})
    return model.fit(method="bfgs", smoothing_grid=[0.1, 10, 1000])


def functions_and_transforms():
    limit, knots = 1.5, np.array([3.0, 5.0])  # noqa: F841

    def clipped(x, low=-1, *, power=1):
        return np.clip(x, low, limit) ** power

    twice = lambda x: 2 * clipped(x) ** 2  # noqa: E731, F841
    formulas = {
        "1->2": "twice(x) + piecewise(t, knots) + I(sex * limit)",
        "2->1": "cc(x, df=2, constraints='center') + site.isin(['west'])",
        "1->3": "np.exp(x)",
        "2->3": "te(cr(x, df=3), cr(t, df=3), constraints='center')",
    }
    fixed = [f"2->3:{formulas['2->3']}[{at}] = 0.1" for at in range(8)]
    return MultiStateMarkov.from_formula(
        "state ~ t", table(), subject="id", transitions=formulas, death=3, constraints=fixed
    ).fit()


def surfaces_cycles_and_centres():
    formulas = {
        "1->2": "tensor(t, x, k=4) + random(site)",
        "2->1": "pspline(t, k=4, period=3) + offset(x)",
        "1->3": "sex",
        "2->3": "pspline(t, k=5, knots='quantile')",
    }
    return studies.model(table(), transitions=formulas).fit(prior=1)


def hidden_states_and_phases():
    data = table().assign(y=lambda d: (d["state"] + np.sin(d.index)).where(d["state"] < 3))
    return studies.model(
        data.assign(k=(data["y"] > 1) + 0 * data["y"], n=2),
        transitions={"1->2": "x", "1->3": "1", "2->3": "1"},
        misclassification={"1->2": "1", "2->1": "sex"},
        initial="sex",
        outcomes={"y": "gaussian", "k": {"family": "binomial", "trials": "n", "formula": "site"}},
        phases={1: 2},
    ).fit(starts=4)


def a_background():
    rates = pd.DataFrame({"from": [0, 3, 0, 3], "sex": [0, 0, 1, 1], "rate": [1, 2, 2, 3]})
    known = {"table": rates.eval("rate = rate / 200"), "by": {"from": "t", "sex": "sex"}}
    background = known | {"transitions": ["1->3", "2->3"]}
    return studies.model(table(), transitions=CONSTANT, background=background).fit()


def a_stay_clock():
    formulas = {"1->2": "weibull(u) + x", "2->1": "1", "1->3": "1", "2->3": "u + I(t - u)"}
    exog = table().drop_duplicates("id")[["x", "sex"]]
    data = simulate(
        studies.FORMULAS, studies.TRUTH, visits=[0, 6], exog=exog, observation="exact", time="t"
    )
    plan = {"observation": "exact", "grid": "continuous", "stay": "u"}
    return studies.model(data, transitions=formulas, **plan).fit()


def dated_moves_and_prompted_visits():
    visits = {1: "1", 2: "pspline(t, k=4) + random(centre)", 3: "x"}
    return counted.model(counted.table(n=60), visit_rates=visits).fit()


def a_frailty():
    formulas = {**CONSTANT, "1->2": "x + frailty(family)", "2->3": "frailty(family)"}
    data = table().assign(family=lambda d: d["id"] // 2)
    return studies.model(
        data, transitions=formulas, shared={"frailty(family)": ["1->2", "2->3"]}
    ).fit()


def a_survey():
    data = surveys.table(80).eval("inside = id > 9").eval("w = w + t")
    return surveys.model(data, Survey("stratum", "unit", "inside", "centre")).fit()


def replicate_weights():
    data = surveys.table(80).eval("a = w * (2 + id % 3) / 3").eval("b = w * (4 - id % 3) / 3")
    return surveys.model(data, Survey(replicates=["a", "b"], scale=[0.5, 1])).fit()


def unidentified():
    return studies.model(table(), transitions={**CONSTANT, "1->4": "1"}).fit()


def unconverged():
    return studies.model(table()).fit(maxiter=1)


KINDS = [
    weights_and_clusters,
    dates_and_named_states,
    mixed_schemes_and_missing_values,
    splines_by_reml,
    a_grid_of_lambdas,
    functions_and_transforms,
    unidentified,
    surfaces_cycles_and_centres,
    hidden_states_and_phases,
    a_background,
    a_stay_clock,
    dated_moves_and_prompted_visits,
    a_frailty,
    a_survey,
    replicate_weights,
    unconverged,
]


def figures(results):
    """Return what a fit says without its rows, as lists of numbers and of text."""
    profile = pd.DataFrame([PROFILE])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        probabilities = results.transition_probabilities(2, 5, profile, method="delta")
    model = results.model
    bic = results.aic if results.df_design else results.bic  # a survey has none
    numbers = {
        "params": results.params,
        "covariance": results.cov_params(),
        "criteria": [results.llf, results.llf_penalized, results.edf, bic, results.nobs],
        "smoothing": [*results.smoothing, *results.edf_terms],
        "path": results.smoothing_path,
        "probabilities": probabilities.summary_frame()[["estimate", "se"]],
    }
    text = [*results.params.index, *model.states, *results.unidentified, results.cov_type]
    text += [results.converged, *results.mle_settings.values(), *results.diagnose()["evidence"]]
    text += [*results.cov_kwds.values(), *model.data_report[["rows given", "rows used"]]]
    numbers = {name: np.asarray(part, float).ravel().tolist() for name, part in numbers.items()}
    return {"numbers": numbers, "text": list(map(str, text))}


def write(folder):
    folder.mkdir()
    warnings.simplefilter("ignore")
    wanted = {}
    for kind in KINDS:
        results, name = kind(), kind.__name__
        results.save(folder / f"{name}_whole.pickle")
        results.save(folder / f"{name}_bare.pickle", remove_data=True)
        wanted[name] = figures(results)
    results.model.save(folder / "model.pickle")
    (folder / "figures.json").write_text(json.dumps(wanted))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
