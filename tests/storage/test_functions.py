"""A file holds a formula's very functions, by public names, or saving says what it needs."""

import errno
import functools
import io
import os
import re
import sys
import types

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm import DataError, MultiStateMarkovResults, SpecificationError
from tests import studies
from tests.storage.test_promises import fit, predicted, reopened

KNOTS, HEIGHTS = [-4, -1, 1, 4], [0, 0.2, 1, 1.3]


def saved(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return file.getvalue()


def opened(data):
    return MultiStateMarkovResults.load(io.BytesIO(data))


def doubled(function):
    @functools.wraps(function)
    def wrapper(x):
        return 2 * function(x)

    return wrapper


@doubled
def capped(x):
    return np.minimum(x, 1)


def scaled(x, by):
    return x / by


class Step:
    def __call__(self, x):
        return 1.0 * (x > 0)


@pytest.mark.parametrize(
    "function",
    [
        special.expit,
        stats.norm.cdf,
        stats.gamma(2, loc=-5).cdf,
        interpolate.CubicSpline(KNOTS, HEIGHTS),
        interpolate.PchipInterpolator(KNOTS, HEIGHTS),
        interpolate.make_interp_spline(KNOTS, HEIGHTS),
        np.polynomial.Polynomial.fit(KNOTS, HEIGHTS, 2),
        np.poly1d([1, 2, 0]),
        np.vectorize(lambda x: max(x, 0.0)),
        functools.partial(scaled, by=3),
        functools.partial(np.clip, a_min=0, a_max=1),
        capped,
    ],
)
def test_a_file_names_nothing_private_and_nothing_of_the_users(function):
    results = fit("f(x)", f=function)
    data = saved(results, remove_data=True)
    assert not re.search(rb"(scipy|numpy|pandas)[\w.]*\._|test_functions", data)
    assert predicted(opened(data)) == pytest.approx(predicted(results), rel=1e-12)


def test_saving_tells_of_a_private_module():
    results = fit("f(x)", f=interpolate.interp1d(KNOTS, HEIGHTS, fill_value="extrapolate"))
    with pytest.warns(SpecificationWarning, match="interp1d.*private.*plain function"):
        assert predicted(reopened(results)) == predicted(results)
    remedy = fit("f(x)", f=lambda x: np.interp(x, KNOTS, HEIGHTS))
    assert predicted(reopened(remedy)) == predicted(remedy)


def test_a_function_without_source_is_saved_whole(monkeypatch):
    console = {}
    exec(
        "def make(cut):\n"
        "    def power(x, n=2): return 1 if n == 0 else (x - cut) * power(x, n - 1) / UNIT\n"
        "    return power\n"
        "UNIT = 2\n",
        console,
    )
    results = fit("f(x)", f=console["make"](0.5))
    with pytest.warns(SpecificationWarning, match=r"power\(\).*this version of Python"):
        data = saved(results, remove_data=True)
    console.clear()
    assert predicted(opened(data)) == pytest.approx(predicted(fit("I((x - 0.5)**2 / 4)")))
    monkeypatch.setattr("importlib.util.MAGIC_NUMBER", b"else")
    with pytest.raises(DataError, match=r"power\(\).*Python 3\.\d+"):
        opened(data)


def test_rows_are_not_saved_with_a_function_without_source():
    console = {"SEEN": studies.illness()["x"].to_numpy()}
    exec("def centred(x): return x - SEEN.mean()", console)
    with pytest.raises(SpecificationError, match=r"cannot be removed.*SEEN"):
        saved(fit("f(x)", f=console["centred"]), remove_data=True)


def test_another_class_of_the_same_name_is_refused(monkeypatch):
    console = sys.modules["__main__"]
    monkeypatch.setattr(Step, "__module__", "__main__")
    monkeypatch.setattr(console, "Step", Step, raising=False)
    results = fit("f(x)", f=Step())
    with pytest.warns(SpecificationWarning, match=r"only the name of .*Step"):
        data = saved(results, remove_data=True)
    assert predicted(opened(data)) == predicted(results)
    monkeypatch.setattr(Step, "__call__", lambda _, x: 1.0 * (x > 1))
    with pytest.raises(SpecificationError, match="no longer gives the values"):
        opened(data)
    monkeypatch.delattr(console, "Step")
    with pytest.raises(DataError, match=r"not here.*Step"):
        opened(data)


@pytest.mark.parametrize("code", [lambda c: c, lambda c: c**4, lambda c: c.astype(str) + "th"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda table: lambda c: c.map(table.rates),
        lambda table: lambda c: c.map(table.rates).fillna(0),
        lambda table: np.vectorize(lambda c: table.rates[c]),
        lambda table: np.frompyfunc(lambda c: table.rates[c], 1, 1),
        lambda table: np.vectorize(table.rates.__getitem__),
    ],
)
def test_a_change_in_one_entry_of_a_long_table_is_noticed(code, wrap):
    data = studies.illness()
    data = data.assign(c=code(data["id"] % 60))

    class Table:
        rates = pd.Series(np.sin(range(60)), data["c"].unique()).to_dict()

    results = fit("f(c).astype(float)", data, f=wrap(Table))
    Table.rates[max(Table.rates)] += 1
    with pytest.raises(SpecificationError, match="no longer gives the values"):
        results.survival(0, 1, {"x": 0, "sex": data["sex"].iloc[0], "c": max(Table.rates)}, draws=0)


def test_values_that_subjects_do_not_share_stay_out_of_the_probe():
    data = studies.illness().assign(c=lambda data: data["id"] ** 3)
    file = saved(fit("f(c)", data, f=lambda c: c > 1000), remove_data=True)
    assert np.float64(data["c"].max()).tobytes() not in file


def test_saving_tells_of_the_users_own_module(monkeypatch):
    settings = types.ModuleType("own_settings")
    settings.CAP = 0.3
    monkeypatch.setitem(sys.modules, "own_settings", settings)

    def importing(x):
        from own_settings import CAP

        return np.minimum(x, CAP)

    for function in (lambda x: np.minimum(x, settings.CAP), importing):
        with pytest.warns(SpecificationWarning, match="only the name of the module own_settings"):
            saved(fit("f(x)", f=function), remove_data=True)


def test_saving_over_an_open_file(fitted, tmp_path, monkeypatch):
    def as_on_windows(source, target):
        raise PermissionError(errno.EACCES, "Access is denied", str(source))

    path = tmp_path / "fit"
    path.write_bytes(b"old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_on_windows)
        with pytest.raises(PermissionError, match=r"fit: Access is denied.*open.*Close it"):
            fitted.save(path)
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [b"old"]
    fitted.save(path)
    with pytest.raises(FileNotFoundError, match=r"absent.fit"):
        fitted.save(tmp_path / "absent" / "fit")
