"""A table in parts is read as the whole table is: the same specification, rows and messages."""

import re

import numpy as np
import pandas as pd
import patsy
import pytest

from statsmodels_msm import reshape, state_table
from statsmodels_msm.data.partitions import read_tables
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.agreement import anywhere, together, total
from tests import studies
from tests.cluster.readings import assert_same, cut, read, without_examples

dd = pytest.importorskip("dask.dataframe")


def study(n=120):
    data = studies.illness()
    data = data[data.id < data.id.min() + n].reset_index(drop=True)
    rng = np.random.default_rng(0)
    late = data.id > data.id.quantile(0.8)
    return data.assign(
        site=data.site.mask(late, "east"),  # the reference level is in the last part alone
        bmi=rng.normal(25, 3, len(data)) + 5 * late,
        centre=data.id // 10,
        w=0.5 + data.id % 4,
        y=rng.normal(data.state + late),
    )


def awkward(data):
    """Cut in mid-subject, with an empty part and parts of one row."""
    n = len(data)
    return cut(data, 1, n // 3, n // 3, 2 * n // 3 + 1, n - 1)


def same_in_parts(data, **options):
    whole = read(data, **options)
    assert_same(whole, read(awkward(data), **options))
    return whole


class _Ranks:
    def memorize_chunk(self, x):
        self.sorted = np.sort(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return np.searchsorted(self.sorted, x) / len(self.sorted)


NAMES = {"rank": patsy.stateful_transform(_Ranks), "half": lambda x: x / 2}
TERMS = [
    "site * sex + C(centre, Treatment(3)) + piecewise(t, [3, 5]) + I(bmi > 36)",
    "center(bmi) + standardize(np.log(t), ddof=1) + center(center(x) ** 2)",
    "bs(bmi, df=5) + te(cr(x, df=3), cr(t, df=3), constraints='center')",
    "rank(bmi) + half(x) + x.clip(-1, 1)",
    "pspline(t, by=site) + pspline(bmi, by=x) + tensor(x, np.log(bmi), k=4)",
    "pspline(center(bmi), knots='quantile') + pspline(t, period=2, knots='quantile', k=5)",
    "random(site / centre) + random(id, by=x)",
    "C(centre) + random(centre) + random(centre - sex) + I((bmi > 36) + (x > 0))",
]


@pytest.mark.parametrize("terms", TERMS)
def test_terms_learn_from_the_whole_table(terms):
    transitions = {**studies.FORMULAS, "1->2": terms}
    assert "spec" in same_in_parts(study(), transitions=transitions, weights="w", names=NAMES)


@pytest.mark.parametrize("observation", ["exact", "panel"])
@pytest.mark.parametrize("terms", ["weibull(u) + center(u)", "pspline(u, knots='quantile', k=5)"])
def test_the_stay_clock_learns_from_every_part(terms, observation):
    transitions = {**studies.FORMULAS, "2->3": terms}
    whole = same_in_parts(study(), transitions=transitions, stay="u", observation=observation)
    assert "spec" in whole


@pytest.mark.parametrize("term", ["I(x - x.mean())", "np.minimum(x, x.quantile(0.99))"])
def test_a_term_that_looks_at_other_rows_is_refused(term):
    assert "more than one row" in same_in_parts(study(), covariates=term)["error"]


def test_hidden_states_and_subjects_seen_once():
    data = study()
    data = data[(data.id < data.id.quantile(0.6)) | ~data.id.duplicated()]  # a part of lone rows
    outcomes = {"y": {"family": "gaussian", "formula": "pspline(bmi, k=5)"}}
    options = {"initial": "site", "misclassification": ["1->2"], "outcomes": outcomes}
    whole = same_in_parts(data, covariates="center(bmi) + site", **options)
    assert whole["counts"].report["subjects seen once, whose one row counts"] > 40


@pytest.mark.parametrize("column", ["t", "state", "id", "x", "site", "w"])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_part_that_lacks_a_column(column, missing):
    data = study()
    data[column] = data[column].mask(data.id > data.id.quantile(0.6))
    options = {"covariates": "site", "weights": "w", "missing": missing}
    whole = read(data, **options)
    assert ("error" in whole) == (missing == "raise")
    assert_same(without_examples(whole), without_examples(read(awkward(data), **options)))


def test_values_are_borrowed_from_the_whole_table():
    data = study()
    ill = data.state.eq(2).groupby(data.id).transform("any")
    data = data.assign(bmi=data.bmi.where(ill))[ill | (data.id < data.id.median())]
    data = pd.concat([data[ill[data.index]], data[~ill[data.index]].eval("id = id + 1000")])
    transitions = {**studies.FORMULAS, "2->3": "pspline(bmi, k=5)"}
    assert "spec" in same_in_parts(data, transitions=transitions, observation="exact")


@pytest.mark.parametrize("origin", ["first", "born", "2000-01-01"])
@pytest.mark.parametrize("spelling", [lambda d: d, lambda d: d.date(), lambda d: f"{d:%Y-%m-%d}"])
def test_dates(origin, spelling):
    data = study(60)
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta((data.t * 365).round(), "D")
    data = data.assign(t=dates.map(spelling).mask(data.id > data.id.quantile(0.6)))
    data["born"] = pd.Timestamp("1950-01-01") + pd.to_timedelta(data.id, "D")
    assert "spec" in same_in_parts(data, time_unit="years", time_origin=origin, missing="drop")


IDS = {
    "numbers": lambda ids: ids,
    "long": lambda ids: ids + 2**60,
    "text": lambda ids: "p" + ids.astype(str),
    "objects": lambda ids: ids.astype(object),
    "categories": lambda ids: pd.Categorical(ids, ids.unique()[::-1]),
}


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
def test_a_table_sorted_by_wave_has_each_subject_once(ids):
    data = study(60).assign(wave=lambda d: d.groupby("id").cumcount(), id=lambda d: ids(d.id))
    whole = same_in_parts(data.sort_values("wave", kind="stable"))
    assert len(whole["ids"]) == 60


def test_sorted_parts_pass_on_only_the_subject_that_is_cut():
    data = pd.DataFrame({"id": [1, 1, 2, 2, 2, 2, 3, 3, 4, 4]})
    tables = read_tables(cut(data, 3, 4, 7).pick([3, 0, 1, 2]), "id")
    assert tables.apply(lambda table: sorted(table.frame.id)) == [[1, 1], [2] * 4, [3, 3, 4, 4]]


def test_ids_that_differ_by_a_space_in_other_parts_are_refused():
    data = study(30).assign(id=lambda d: d.id.astype(str))
    data.loc[data.index[-1], "id"] = " " + data.id[0]
    assert "must not differ only by spaces" in read(awkward(data))["error"]


def test_dtypes_that_differ_between_parts():
    data = study().assign(flag=lambda d: (d.x > 0).astype(object))
    data.loc[200:, "site"] = data.site.replace("west", "coast")
    data.loc[400:, ["site", "flag"]] = None
    parts = [data[:200], data[200:400].astype({"sex": float, "state": float}), data[400:]]
    parts[:2] = [one.astype({"site": "category", "flag": bool}) for one in parts[:2]]
    parts[2] = parts[2].astype({"site": float, "flag": float})
    whole = pd.concat([one.astype({"site": object, "flag": object}) for one in parts])
    options = {"covariates": "site + flag + C(sex)", "missing": "drop"}
    assert_same(read(whole, **options), read(Parts(parts), **options))
    with pytest.raises(DataError, match="Only some partitions have the columns 'x'"):
        read(Parts([data[:200], data[200:].drop(columns="x")]))


def test_declared_levels_keep_their_order_though_a_part_lacks_some():
    data = study().astype({"site": pd.CategoricalDtype(["west", "east", "south", "north"])})
    first = data[:200].assign(site=data.site[:200].cat.remove_unused_categories())
    parts = Parts([first, data[200:]])
    assert_same(read(data, covariates="site"), read(parts, covariates="site"))


def graded(*orders):
    """Return a part for each order, which holds and states only those levels."""
    columns = [pd.Categorical(own, own, ordered=True) for own in map(list, orders)]
    return Parts([pd.DataFrame({"id": at, "grade": own}) for at, own in enumerate(columns)])


@pytest.mark.parametrize("orders", [("ht", "lm", "mh"), ("lt", "mht", "lm"), ("t", "lmht")])
def test_stated_orders_are_merged(orders):
    dtypes = read_tables(graded(*orders), "id").apply(lambda table: table.frame.grade.dtype)
    assert set(dtypes) == {pd.CategoricalDtype(list("lmht"), ordered=True)}


@pytest.mark.parametrize(
    ("orders", "why"),
    [(("a", "b"), "none gives"), (("ab", "ac"), "none gives"), (("abc", "ca"), "disagree")],
)
def test_no_order_is_invented(orders, why):
    with pytest.raises(DataError, match=f"'grade' has ordered categories.*{why}"):
        read_tables(graded(*orders), "id")


@pytest.mark.parametrize("other", [[None], [np.nan], [7.0, np.nan], np.uint64([7])], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_long_ids_are_not_rounded_for_the_sake_of_another_part(other, sign):
    ids = [1, sign * 2**60, sign * 2**60 + 1]
    tables = read_tables(Parts([pd.DataFrame({"id": own}) for own in (ids, other)]), "id")
    found = tables.apply(lambda table: list(map(int, table.frame.id.dropna())))
    assert {one for own in found for one in own} - {7} == set(ids)


def test_copies_that_reshaping_marked_in_each_part_are_dropped():
    def reshaped(visits):
        ends = visits.assign(died=np.nan, end=20.0)
        columns = {"subject": "id", "time": "t", "state": "state", "died": "died", "end": "end"}
        return reshape.add_deaths(ends, dead=3, alive=99, **columns)

    data = study().query("state < 3")
    halves = [reshaped(data[data.id % 2 == own]) for own in (0, 1)]
    options = {"outcomes": {"y": "gaussian"}, "censored": {99: [1, 2]}}
    counts = read(Parts(halves), **options)["counts"]
    assert counts.report["values of y dropped as copies made by reshaping"] == data.id.nunique()


def test_text_is_read_by_all_of_its_values():
    data = study()
    data["code"] = np.where(data.index < 200, data.sex.astype(str), data.site.str.title())
    data.loc[data.index[-3:], "code"] = "north "
    whole = same_in_parts(data, covariates="code")
    assert "differ only by case" in whole["warnings"][0]


def test_an_error_counts_the_rows_of_every_part():
    data = study()
    data.loc[::50, "state"] = 7
    data.loc[3, "x"] = np.nan  # which is found later
    assert f"Broken in {len(data[::50])} rows" in same_in_parts(data)["error"]


@pytest.mark.parametrize(
    "kind", [Parts, lambda own: dd.concat([dd.from_pandas(x, 1) for x in own])]
)
def test_a_label_that_repeats_comes_with_its_partition(kind):
    data = study(30)
    waves = [own.reset_index(drop=True) for _, own in data.groupby(data.index % 3)]
    waves[2].loc[20, "state"] = 7
    assert f"subject {waves[2].id[20]}, row 20 of partition 2:" in read(kind(waves))["error"]


def test_the_first_rule_is_reported_though_an_earlier_part_breaks_another():
    data = study()
    again = data.iloc[[5, -3, -20]].assign(
        x=9.0, state=lambda d: d.state.where([True, False, False], 3 - d.state)
    )
    assert "two states at one time" in same_in_parts(pd.concat([data, again]).sort_index())["error"]


def late_deaths(data):
    return data.assign(t=data.t + 5 * (data.state == 3))


DOUBTS = {
    "code for an unknown time": lambda d: d.assign(t=d.t.mask(d.index == len(d) - 1, 9999)),
    "not in time order": lambda d: d.sort_values(["id", "t"], ascending=[True, False]),
    "two ends of episodes": lambda d: d.assign(stop=d.groupby("id").t.shift(-1).fillna(99)),
    "longer after the last visit": late_deaths,
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_warning_is_given_once(doubt):
    (warning,) = same_in_parts(DOUBTS[doubt](study()))["warnings"]
    assert re.search(doubt, warning)


def test_one_odd_part_gives_no_warning():
    data = study()
    odd = data.id < data.id.quantile(0.2)
    first = DOUBTS["not in time order"](data[odd])
    assert read(first)["warnings"]
    assert not read(Parts([first, data[~odd]]))["warnings"]


def test_parts_that_ask_different_questions_are_noticed():
    with pytest.raises(RuntimeError, match="different questions"):
        together(Parts([0, 1]), lambda part: total(1) if part else anywhere(True))


def test_parquet_on_a_cluster(client, tmp_path):
    data = study().assign(wave=lambda d: d.groupby("id").cumcount())
    data = data.sort_values("wave", kind="stable").astype({"site": "category"})
    dd.from_pandas(data.set_index("id"), npartitions=3, sort=False).to_parquet(tmp_path)
    terms = "C(site, Treatment('south')) + center(x) + rank(bmi) + half(sex) + cr(t, df=3)"
    options = {"transitions": {**studies.FORMULAS, "1->2": terms}, "names": NAMES}
    whole = read(data[[*data.columns.drop("id"), "id"]], **options)
    assert_same(whole, read(dd.read_parquet(tmp_path), **options))


def test_with_no_client_the_table_is_computed_here():
    data = study()
    lazy = dd.from_pandas(data, npartitions=3).astype({"site": "category"})
    assert read_tables(lazy, "id").is_whole
    assert_same(read(data, covariates="site"), read(lazy, covariates="site"))


def test_what_takes_no_dask_frame_says_so():
    with pytest.raises(DataError, match=r"Pass data.compute\(\)"):
        state_table("state ~ t", dd.from_pandas(study(), npartitions=2), subject="id")


def test_a_dask_series_is_no_name_of_a_column():
    lazy = dd.from_pandas(study(), npartitions=2)
    with pytest.raises(SpecificationError, match=r"`weights` takes the name.*Dask Series"):
        studies.model(lazy, weights=lazy.w)
    with pytest.raises(SpecificationError, match=r"groups.*takes the name.*Dask Series"):
        studies.model(lazy).fit(cov_type="cluster", cov_kwds={"groups": lazy.centre})


def test_a_lazy_polars_frame_is_collected():
    polars = pytest.importorskip("polars")
    assert_same(read(study()), read(polars.from_pandas(study()).lazy()))
