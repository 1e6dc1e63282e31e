"""observed_prevalence, against statsmodels' multinomial logit and against refits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from statsmodels_msm import (
    DataError,
    PredictionWarning,
    SpecificationError,
    datasets,
    simulate,
)
from tests import studies

PROFILE = studies.PROFILE


@pytest.mark.parametrize("formula", [None, "t + I(t**2) + C(educ)"])
def test_against_mnlogit(formula):
    data = datasets.load_ageing(300)
    data = data[(data["id"] > 40) | ~data["id"].duplicated()]  # some are seen once
    moves = ["1<->2", "2<->3", "3<->4", "1->5", "2->5", "3->5", "4->5"]
    shared = {"sex": moves}
    results = studies.model(data, transitions=moves, covariates="sex", death=5, shared=shared).fit()
    living = data[data["state"] < 5]
    logit = smf.mnlogit(f"state ~ {formula or 't + sex'}", living).fit(disp=False)
    scores = pd.DataFrame(logit.model.score_obs(logit.params.to_numpy().ravel("F")))
    root = scores.groupby(living["id"].to_numpy()).sum().to_numpy() @ np.asarray(logit.cov_params())
    row = pd.DataFrame({"t": [20.0], "sex": 1, "educ": 0})
    wanted = logit.predict(row).to_numpy()[0]
    x = np.array([1, 20, 1] if formula is None else [1, 0, 20, 400])
    slopes = np.kron((np.diag(wanted) - np.outer(wanted, wanted))[:, 1:], x)
    found = results.observed_prevalence(20, row, formula, method="delta").summary_frame()
    np.testing.assert_allclose(found["estimate"], wanted, rtol=1e-5)
    np.testing.assert_allclose(found["se"], np.linalg.norm(slopes @ root.T, axis=1), rtol=1e-4)


def test_weights_are_copies():
    data = studies.illness().assign(w=lambda d: 1 + d["id"] % 2)
    copies = pd.concat([data, data.query("w == 2").assign(id=lambda d: -d["id"])])
    fits = studies.model(data, weights="w").fit(), studies.model(copies).fit()
    tables = [
        fit.life_table(
            [3], 9, PROFILE, fit.observed_prevalence(3, PROFILE, method="delta"), method="delta"
        )
        for fit in fits
    ]
    np.testing.assert_allclose(*(one.summary_frame().iloc[:, 4:] for one in tables), rtol=1e-4)


def test_a_life_table_has_the_error_of_the_jackknife():
    def healthy(data, **options):
        fit = studies.model(data, transitions=studies.MOVES).fit(cov_type="robust")
        shares = fit.observed_prevalence(5, formula="1", **options)
        return fit.life_table([5], 8, initial=shares, **options).select(to=1), shares

    data = studies.illness(40)
    without = [
        healthy(data[data["id"] != one], draws=0)[0].matrix().iloc[0, 0]
        for one in data["id"].unique()
    ]
    for method in ("delta", "simulation"):
        years, shares = healthy(data, method=method)
        assert years.matrix("se").iloc[0, 0] == pytest.approx(np.std(without) * 39**0.5, rel=0.07)
        assert (years - years * shares.select(to=1)).matrix("se").iloc[0, 0] > 0


def test_what_the_rows_cannot_say(fitted, data):
    with pytest.raises(SpecificationError, match="no penalty"):
        fitted.observed_prevalence(3, formula="pspline(t)")
    with pytest.raises(SpecificationError, match="different regressions"):
        fitted.observed_prevalence(3, formula="t") - fitted.observed_prevalence(3, formula="1")
    with pytest.raises(DataError, match="Fewer than two living states"):
        studies.timed(studies.short_lived(100), "1").fit().observed_prevalence(1)
    never_ill = data.assign(hale=data.groupby("id")["state"].transform("max") == 1)
    with pytest.warns(PredictionWarning, match="some state is never seen"):
        found = (
            studies.model(never_ill).fit().observed_prevalence(3, {"hale": [False, True]}, "hale")
        )
    assert found.matrix("upper")[2].isna().tolist() == [False, True]


def test_partly_known_states_count():
    moves = ["1<->2", "2<->3"]
    data = simulate(moves, [-1, -1, -1, -1], visits=range(4), n=150, time="t", rng=0)
    data["state"] = data["state"].mask((data["state"] > 1) & (data["id"] % 2 == 0), 9)
    results = studies.model(data, transitions=moves, death=None, censored={9: [2, 3]}).fit()
    counts = data.query("t == 3")["state"].value_counts(normalize=True)
    ill = counts[[2, 3]] / counts[[2, 3]].sum() * (1 - counts[1])
    found = results.observed_prevalence(3, formula="t + I(t**2) + I(t**3)", method="delta")
    np.testing.assert_allclose(found.matrix().iloc[0], [counts[1], *ill], atol=1e-5)
    error = np.sqrt(counts[1] * (1 - counts[1]) / 150)
    assert found.matrix("se").iloc[0, 0] == pytest.approx(error, rel=1e-3)


def test_what_the_default_formula_leaves_out(data):
    def shares(results, exog=None, formula=None):
        return results.observed_prevalence(3, exog, formula, draws=0).matrix()

    moves = {"1->2": "random(centre)", "2->1": "1", "1->3": "1", "2->3": "size"}
    ill = data.groupby("id")["state"].cummax() > 1
    table = data.assign(centre=data["id"] % 5, size=data["x"].where(ill | (data["id"] % 9 == 0)))
    results = studies.model(table, transitions=moves, missing="drop").fit(smoothing=1.0)
    wanted = shares(results, formula="t")
    np.testing.assert_allclose(shares(results, {"centre": None}), wanted)
    for name in ("centre", "size"):
        with pytest.warns(PredictionWarning, match=f"of '{name}' together"):
            np.testing.assert_allclose(shares(results, {name: 1}), wanted)
