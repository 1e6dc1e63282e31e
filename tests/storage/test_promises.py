"""A fit never changes, its file is that fit, and a file without data holds none."""

import io
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov, MultiStateMarkovResults, SpecificationError
from tests import studies

CUT, CUTS = 0, np.zeros(1)
REFERENCE = studies.illness()["x"].to_numpy()


def high(x):
    return 1.0 * (x > CUT + CUTS[0])


def by_global(x):
    return x - REFERENCE.mean()


def by_default(x, table=studies.illness()):  # noqa: B008
    return x - table["x"].mean()


class Ranked:
    def __init__(self, values):
        self.values = {"sorted": sorted(set(values))}

    def __call__(self, x):
        return np.searchsorted(self.values["sorted"], x) / 400


class Settings:
    cut = 0


def fit(term, data=None, **names):
    """Fit with the names in the caller's scope, where a formula looks for them."""
    call = "MultiStateMarkov.from_formula('state ~ t', data, **arguments).fit()"
    formulas = {**studies.FORMULAS, "2->1": term}
    arguments = {"subject": "id", "transitions": formulas, "death": 3}
    data = studies.illness() if data is None else data
    return eval(call, {**globals(), **names, "data": data, "arguments": arguments})


def reopened(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))


def predicted(results, **more):
    return results.predict(1, 2, {**studies.PROFILE, **more}).loc[2, 1]


def test_a_fit_does_not_follow_the_globals_of_a_function(monkeypatch):
    results = fit("high(x)")
    before = predicted(results)
    monkeypatch.setattr(sys.modules[__name__], "CUT", 1)
    CUTS[0] = 1
    try:
        assert predicted(results) == predicted(reopened(results)) == before
        assert predicted(fit("high(x)")) != before
    finally:
        CUTS[0] = 0


def test_a_change_that_cannot_be_frozen_is_noticed(monkeypatch):
    results = fit("above(x)", above=lambda x: 1.0 * (x > Settings.cut))
    monkeypatch.setattr(Settings, "cut", 1)
    with pytest.raises(SpecificationError, match="no longer gives the values"):
        predicted(results)


def test_source_that_was_edited_since_is_not_what_is_saved(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import pathlib\n"
        "from tests.storage.test_promises import *\n"
        "def f(v): return v / 10\n"
        "results = fit('f(x)', f=f)\n"
        "own = pathlib.Path(__file__)\n"
        "own.write_text(own.read_text().replace('v / 10', 'v * 1', 1))\n"
        "assert predicted(reopened(results)) == predicted(results)\n"
    )
    run = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    subprocess.run([sys.executable, "-c", run], check=True)


@pytest.mark.parametrize(
    ("term", "names", "culprit"),
    [
        ("by_global(x)", {}, "REFERENCE"),
        ("by_default(x)", {}, "table"),
        ("ranked(x)", {"ranked": Ranked(REFERENCE)}, "Ranked"),
        ("less(x)", {"less": partial(by_default, table=studies.illness())}, "partial"),
        ("np.interp(x, seen, seen)", {"seen": np.sort(REFERENCE)}, "ndarray"),
        ("np.isin(x, some)", {"some": list(np.unique(REFERENCE)[::10])}, "list"),
        ("id.isin(chosen)", {"chosen": list(range(1, 400, 7))}, "ids"),
    ],
)
def test_remove_data_refuses_what_holds_subjects_values(term, names, culprit):
    results = fit(term, **names)
    with pytest.raises(SpecificationError, match=f"cannot be removed.*{culprit}"):
        reopened(results, remove_data=True)
    assert results.model.loglike(results.params) == pytest.approx(results.llf)


def test_a_few_numbers_are_kept():
    knots = np.quantile(REFERENCE, [0.25, 0.5, 0.75])
    for results in (fit("piecewise(x, knots)", knots=knots), fit("high(x)")):
        assert predicted(reopened(results, remove_data=True)) == predicted(results)


@pytest.mark.parametrize("zone", ["dateutil/Europe/London", "Asia/Kolkata", "UTC", "-03:30"])
def test_files_hold_plain_data_in_any_time_zone(data, zone):
    when = pd.Timestamp("2020-06-01", tz=zone)
    table = data.assign(
        t=when + pd.to_timedelta(data["t"] * 365.25, unit="D"),
        band=pd.cut(data["x"], 3),
        mixed=[when, pd.NA, pd.Timedelta(1), pd.Period("2020")] * (len(data) // 4)
        + [None] * (len(data) % 4),
    )
    chosen, worth = pd.Index(["west"]), pd.Series({0: 1.0, 1: 2.5})  # noqa: F841
    model = MultiStateMarkov.from_formula(
        "state ~ t",
        table,
        subject="id",
        transitions={**studies.FORMULAS, "2->1": "site.isin(chosen) + sex.map(worth)"},
        death=3,
        time_unit="years",
        time_origin=when,
    )
    modules = set()

    class Watchful(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module.split(".")[0])
            return super().find_class(module, name)

    results = model.fit()
    opened = Watchful(io.BytesIO(pickle.dumps(results))).load()
    assert modules == {"statsmodels_msm"}
    assert opened.model.loglike(opened.params) == pytest.approx(results.llf)
    assert opened.simulate()["t"].iloc[0].utcoffset() == results.simulate()["t"].iloc[0].utcoffset()
