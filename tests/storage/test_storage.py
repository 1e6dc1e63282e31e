"""Saving, loading, pickling and copying."""

import copy
import io
import json
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import (
    DataError,
    MultiStateMarkov,
    MultiStateMarkovResults,
    SpecificationError,
    compare,
)
from statsmodels_msm.storage import states
from tests import studies
from tests.saved import kinds

FIXTURES = Path(__file__).parents[1] / "saved"
PROFILE = {**studies.PROFILE, "site": "west"}
TERMS = {
    "1->2": "pspline(t, k=5, by=C(sex)) + center(x)",
    "2->1": "C(site, Treatment('south')) + bs(x, df=3)",
    "1->3": "piecewise(t, knots=[4]) + np.tanh(standardize(x))",
    "2->3": "weibull(t) + cr(x, df=2, constraints='center') + I(site == 'west')",
}


@pytest.fixture(scope="module")
def rich():
    return studies.model(transitions=TERMS, grid="continuous").fit(smoothing=10)


def outputs(results):
    return (
        str(results.summary())
        + results.life_expectancy(1, 6, PROFILE, draws=20).summary_frame().to_csv()
    )


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_copies_of_models_and_results(rich, clone):
    results, model = clone(rich), clone(rich.model)
    assert outputs(results) == outputs(rich)
    assert (
        model.loglike(rich.params)
        == results.model.loglike(rich.params)
        == rich.model.loglike(rich.params)
    )
    pd.testing.assert_frame_equal(results.simulate(), rich.simulate())


def test_a_model_saves_with_any_columns(data, tmp_path):
    born = pd.Timestamp("1950-01-01", tz="Europe/Paris")
    table = data.assign(
        t=born + pd.to_timedelta(data["t"] * 365.25, unit="D"),
        notes=[[1]] * len(data),
        band=pd.cut(data["x"], 3),
    )
    table = table.astype({"site": "category", "sex": "boolean", "id": "string"}).set_index(
        ["site", "id"], drop=False
    )
    model = studies.model(table, covariates="site", time_unit="years", time_origin=born)
    model.save(tmp_path / "model")
    studies.same_fit(MultiStateMarkov.load(tmp_path / "model").fit(), model.fit(), 1e-9)
    with pytest.raises(DataError, match="holds a MultiStateMarkov, not"):
        MultiStateMarkovResults.load(tmp_path / "model")


def test_a_file_without_data_works_alike_in_a_new_process(rich, tmp_path):
    rich.save(tmp_path / "fit", remove_data=True)
    code = (
        "import sys; from tests.storage.test_storage import *;"
        "print(outputs(MultiStateMarkovResults.load(sys.argv[1])), end='')"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit"],
        capture_output=True,
        text=True,
        check=True,
        cwd=FIXTURES.parents[1],
    )
    assert done.stdout == outputs(rich)
    assert rich.model.endog is not None


def test_a_file_without_data_holds_no_rows(data, tmp_path):
    table = data.assign(id="patient-" + data["id"].astype(str), secret="classified")
    formulas = {**studies.FORMULAS, "2->1": "I(x - table['x'].mean()) + center(t)"}
    model = MultiStateMarkov.from_formula(
        "state ~ t", table, subject="id", transitions=formulas, death=3
    )
    model.fit(cov_type="cluster", cov_kwds={"groups": table["id"]}).save(
        tmp_path / "fit", remove_data=True
    )
    saved = (tmp_path / "fit").read_bytes()
    assert b"patient-" not in saved
    assert b"classified" not in saved
    assert not any(np.float64(value).tobytes() in saved for value in [*data["x"], *data["t"]])
    assert len(saved) < 10_000


def test_a_file_names_no_internals(rich):
    named = set()

    class Watchful(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name)
            return super().find_class(module, name)

    Watchful(io.BytesIO(pickle.dumps(rich))).load()
    assert named == {"MultiStateMarkov", "MultiStateMarkovResults"}


def test_remove_data_leaves_the_model_and_other_fits_alone(fitted):
    results = fitted.model.fit()
    results.remove_data()
    assert outputs(results) == outputs(fitted)
    assert fitted.model.loglike(fitted.params) == pytest.approx(results.llf)
    for needs_rows in (
        results.bootstrap,
        results.simulate,
        results.check_markov,
        results.model.fit,
    ):
        with pytest.raises(DataError, match="remove_data"):
            needs_rows()


def test_local_functions_are_saved_by_their_source(data):
    limit = 1.5

    def clipped(x: np.ndarray, low=-1):
        return np.clip(x, low, limit)

    twice = lambda x: 2 * clipped(x) ** 2  # noqa: E731, F841
    model = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=studies.MOVES, covariates="twice(x)"
    )
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model))))
    assert again.loglike(np.full(8, -1.0)) == model.loglike(np.full(8, -1.0))


def test_a_failed_save_leaves_the_file_whole(data, fitted, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    fitted.save(path)
    before, lock = path.read_bytes(), threading.Lock()

    def locked(x):
        with lock:
            return x

    model = MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=studies.MOVES, covariates="locked(x)"
    )
    with pytest.raises(SpecificationError, match="cannot be saved"):
        model.fit().save(path)

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fitted.save(path, remove_data=True)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_newer_and_damaged_files_are_refused(fitted, tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(states, "FORMAT", states.FORMAT + 1)
        fitted.save(tmp_path / "fit")
    with pytest.raises(DataError, match=r"newer statsmodels_msm.*Upgrade"):
        MultiStateMarkovResults.load(tmp_path / "fit")
    (tmp_path / "fit").write_bytes(pickle.dumps(fitted)[:500])
    with pytest.raises(DataError, match="cut short"):
        MultiStateMarkovResults.load(tmp_path / "fit")


@pytest.mark.parametrize("version", range(1, states.FORMAT + 1))
def test_files_of_every_released_format_open(version):
    """The files hold simulated data, and are never rewritten. See saved/write.py."""
    wanted = pd.read_csv(FIXTURES / f"format{version}.csv")
    whole, bare = (
        MultiStateMarkovResults.load(FIXTURES / f"format{version}_{kind}.pickle")
        for kind in ("whole", "bare")
    )
    for results in (whole, bare):
        found = results.transition_probabilities(1, 6, PROFILE, method="delta").summary_frame()
        assert found[["estimate", "se"]].to_numpy() == pytest.approx(
            wanted[["estimate", "se"]].to_numpy(), abs=1e-4
        )
        assert "pspline" in str(results.summary())
    assert whole.model.loglike(whole.params) == pytest.approx(bare.llf)


def same_figures(results, wanted):
    found = kinds.figures(results)
    assert found["text"] == wanted["text"]
    for name, numbers in wanted["numbers"].items():
        tolerance = 1e-4 if name == "probabilities" else 0
        assert found["numbers"][name] == pytest.approx(
            numbers, abs=tolerance, rel=1e-9, nan_ok=True
        )


@pytest.mark.parametrize(
    "path",
    sorted(FIXTURES.glob("*_kinds/*_whole.pickle")),
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
def test_every_kind_of_fit_opens_whole_in_every_format(path):
    folder, name = path.parent, path.stem.removesuffix("_whole")
    wanted = json.loads((folder / "figures.json").read_text())[name]
    whole, bare = (
        MultiStateMarkovResults.load(folder / f"{name}_{part}.pickle") for part in ("whole", "bare")
    )
    # Formats 1 and 2 did not integrate random effects out: the next test has those criteria.
    outdated = folder.name < "format3" and not whole.random_effects.empty
    if outdated:
        path = np.reshape(wanted["numbers"].pop("path"), whole.smoothing_path.shape)
        kept = whole.smoothing_path.columns != "aic"
        assert whole.smoothing_path.to_numpy(float)[:, kept] == pytest.approx(path[:, kept])
        criteria = wanted["numbers"].pop("criteria")
        assert kinds.figures(bare)["numbers"]["criteria"] == pytest.approx(criteria, rel=1e-9)
    for results in (whole, bare):
        same_figures(results, wanted)
        same_figures(copy.deepcopy(results), wanted)
        assert str(copy.deepcopy(results).summary()) == str(results.summary())
    assert outdated or str(whole.summary()) == str(bare.summary())
    assert whole.model.loglike(whole.params) == pytest.approx(whole.llf, abs=0.005)
    assert set(whole.simulate()["id"]) == set(whole.model.subjects)


def test_an_old_fit_integrates_its_random_effects_out_or_says_that_it_cannot():
    whole, bare = (
        MultiStateMarkovResults.load(
            FIXTURES / f"format2_kinds/surfaces_cycles_and_centres_{part}.pickle"
        )
        for part in ("whole", "bare")
    )
    again = whole.model.fit(smoothing=whole.smoothing, prior=1)
    assert (whole.aic, whole.bic) == pytest.approx((again.aic, again.bic), abs=1e-3)
    assert set(whole.smoothing_path["aic"].dropna()) == {whole.aic}
    assert "cannot integrate" in " ".join(str(bare.summary()).split())
    with pytest.warns(InvalidTestWarning, match="'bare'.*cannot integrate"):
        compare({"whole": whole, "bare": bare})


@pytest.mark.parametrize("folder", sorted(FIXTURES.glob("*_kinds")), ids=lambda path: path.name)
def test_a_model_opens_in_every_format(folder):
    opened = MultiStateMarkov.load(folder / "model.pickle")
    studies.same_fit(opened.fit(), studies.model(kinds.table()).fit())
