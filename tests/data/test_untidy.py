"""Tables that must give the same fit as the clean one, and what is reported of them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.io.stata import StataMissingValue
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataWarning, state_table
from tests import studies

FORMULAS = {**studies.FORMULAS, "2->1": "site", "2->3": "pspline(t, k=5) + center(x)"}


def fit(table, **changes):
    return studies.model(table, **{"transitions": FORMULAS, **changes}).fit(smoothing=10)


@pytest.fixture(scope="module")
def clean():
    return fit(studies.illness())


def with_rows(data, rows):
    return pd.concat([data, rows], ignore_index=True)


def blank_last_rows(data):
    last = ~data["id"].duplicated(keep="last")
    return data.assign(**{name: data[name].mask(last) for name in ("x", "sex", "site")})


SAME = {
    "subjects interleaved": lambda d: d.sort_values("t"),
    "repeated labels": lambda d: d.set_axis(d["id"] % 3).rename_axis(None),
    "index named as a column": lambda d: d.set_index("id", drop=False),
    "two-level index": lambda d: d.set_index(["site", "sex"], drop=False),
    "text ids": lambda d: d.assign(id="p" + d["id"].astype(str)),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d["id"], range(999, 0, -1))),
    "ids beyond floats": lambda d: d.assign(id=d["id"] + 2**60),
    "float states": lambda d: d.astype({"state": float}),
    "text states": lambda d: d.astype({"state": str}),
    "categorical states": lambda d: d.assign(state=pd.Categorical(d["state"], [7, 3, 2, 1])),
    "nullable": lambda d: blank_last_rows(d).convert_dtypes(),
    "arrow": lambda d: blank_last_rows(d).convert_dtypes(dtype_backend="pyarrow"),
    "boolean": lambda d: d.astype({"sex": bool}),
    "nullable boolean": lambda d: blank_last_rows(d.astype({"sex": "boolean"})),
    "categorical": lambda d: d.astype({"site": "category", "sex": "category"}),
    "categorical times": lambda d: d.astype({"t": "category"}),
    "subject and time in the index": lambda d: d.set_index(["id", "t"]),
    "bytes": lambda d: d.assign(
        **{c: d[c].astype(str).str.encode("ascii") for c in ("site", "id")}
    ),
    "stray spaces": lambda d: d.assign(site=d["site"] + np.resize(["", " ", "\xa0"], len(d))),
    "Stata's missing values": lambda d: (
        blank_last_rows(d).astype(object).fillna({"x": ".", "site": ".a"})
    ).assign(sex=lambda rows: rows["sex"].map(lambda v: v if v == v else StataMissingValue(101))),
    "objects": lambda d: d.astype(object),
    "numbers as text": lambda d: d.astype({"x": str, "t": str}),
    "unused categories": lambda d: d.assign(
        site=pd.Categorical(d["site"], ["east", "north", "south", "west"])
    ),
    "empty rows": lambda d: d.reindex([*d.index[:9], -1, *d.index[9:], -2]),
    "repeated rows": lambda d: with_rows(d, d.iloc[::7]).sort_values(["id", "t"]),
    "repeats of death": lambda d: with_rows(d, d[d["state"] == 3].assign(t=99.0)),
    "seen once": lambda d: with_rows(d, d.head(1).assign(id=0, t=50.0, site="moon", x=np.nan)),
    "blank last rows": blank_last_rows,
    "polars": pl.from_pandas,
    "dict": lambda d: d.to_dict("list"),
}


@pytest.mark.parametrize("change", SAME.values(), ids=SAME)
def test_same_fit_as_the_clean_table(data, clean, change):
    table = change(data)
    before = table.copy() if isinstance(table, pd.DataFrame) else None
    results = fit(table)
    # patsy puts factors before numbers, and names their levels.
    names = results.params.index.str.replace(r"sex\[T.(True|1)\]", "sex", regex=True)
    assert results.llf == pytest.approx(clean.llf, abs=1e-6)
    assert results.bic == pytest.approx(clean.bic, abs=1e-5)
    assert dict(zip(names, results.params, strict=True)) == pytest.approx(
        dict(clean.params), abs=1e-5
    )
    if before is not None:
        pd.testing.assert_frame_equal(table, before)


def test_shuffled_rows_warn_that_times_may_be_gaps(data, clean):
    with pytest.warns(DataWarning, match="gaps"):
        results = fit(data.sample(frac=1, random_state=0))
    studies.same_fit(results, clean)
    assert results.model.data_report["subjects whose rows were put in time order"] > 200


@pytest.mark.parametrize(
    "labels", [["well", "ill", "dead"], [10, 40, 90], [-1, 0, 1], ["+ve", "(x)", "-ve"]]
)
def test_states_keep_their_labels(data, clean, labels):
    label = dict(zip([1, 2, 3], labels, strict=True))
    moves = {f"{label[int(m[0])]}->{label[int(m[3])]}": text for m, text in FORMULAS.items()}
    results = fit(data.assign(state=data["state"].map(label)), transitions=moves, death=labels[2])
    studies.same_fit(results, clean)
    assert list(results.predict(1, 2, {**studies.PROFILE, "site": "west"}).columns) == labels
    assert results.t_test(f"{labels[0]}->{labels[1]}:x = 0").pvalue == pytest.approx(
        clean.pvalues["1->2:x"]
    )


def test_column_names_with_spaces_and_accents(data, fitted):
    table = data.rename(
        columns={"t": "time in years", "state": "état", "x": "µg", "sex": "is male", "id": 0}
    )
    formulas = {
        move: text.replace("(t)", "(Q('time in years'))")
        .replace("sex", "Q('is male')")
        .replace("+ x", "+ µg")
        for move, text in studies.FORMULAS.items()
    }
    for formula in ("état ~ time in years", 'Q("état") ~ Q("time in years")'):
        studies.same_fit(
            studies.model(table, formula, subject=0, transitions=formulas).fit(), fitted
        )


def test_later_changes_to_the_table_do_not_reach_the_model(data):
    model = studies.model(data)
    data.loc[:, "site"], data.loc[:, "x"] = "one", 0.0
    with pytest.warns(InvalidTestWarning, match="only 3 clusters"):
        results = model.fit(cov_type="cluster", cov_kwds={"groups": "site"})
    assert results.cov_kwds["n_groups"] == 3


def test_the_report_counts_everything(data):
    table = with_rows(data, data[data["state"] < 3].head(40)).sort_values(["id", "t"])
    for change in ("repeats of death", "seen once", "empty rows"):
        table = SAME[change](table)
    results = fit(table)
    counts = {
        "rows given": len(table),
        "empty rows dropped": 2,
        "repeated rows dropped": 40,
        "repeats of an absorbing state dropped": (data["state"] == 3).sum(),
        "subjects seen once, and so unused": 1,
        "rows used": len(data),
    }
    report = results.model.data_report
    assert report[report > 0].to_dict() == counts
    assert "empty rows dropped: 2" in " ".join(str(results.summary()).split())


def test_a_missing_covariate_drops_its_interval_and_merges_nothing():
    table = studies.histories([(0, 1), (1, 2), (2, 1), (4, 3)], [(0, 1), (3, 2)]).assign(
        x=[1, np.nan, 3, 4, 5, 6]
    )
    apart = studies.histories([(0, 1), (1, 2)], [(2, 1), (4, 3)], [(0, 1), (3, 2)]).assign(
        x=[1, 0, 3, 0, 5, 0]
    )
    arguments = {"transitions": studies.MOVES, "covariates": "x", "missing": "drop"}
    model = studies.model(table, **arguments)
    assert model.loglike(np.full(8, -0.3)) == pytest.approx(
        studies.model(apart, **arguments).loglike(np.full(8, -0.3))
    )
    assert model.data_report["intervals dropped for a missing value"] == 1


def test_a_missing_state_drops_its_row(data):
    holes = data.index % 11 == 0
    model = studies.model(data.assign(state=data["state"].mask(holes)), missing="drop")
    studies.same_fit(model.fit(), studies.model(data[~holes]).fit())
    assert model.data_report["rows dropped for a missing subject, time or state"] == holes.sum()


def test_a_hole_in_an_exact_history_drops_the_subject():
    table = studies.histories([(0, 1), (1, np.nan), (2, 3)], [(0, 1), (3, 2)])
    model = studies.model(table, transitions=studies.MOVES, observation="exact", missing="drop")
    assert list(model.subjects) == [1]


def test_levels_that_differ_by_case_are_pointed_out(data):
    with pytest.warns(DataWarning, match="'North', 'north'"):
        studies.model(data.assign(site=data["site"].replace("west", "North")), transitions=FORMULAS)


def test_state_table(data, fitted):
    wanted = pd.crosstab(data["state"], data.groupby("id")["state"].shift(-1))
    table = state_table("state ~ t", data.sort_values("t"), subject="id")
    assert table.to_numpy().tolist() == wanted.to_numpy().tolist()
    pd.testing.assert_frame_equal(table, fitted.model.state_table)
    with pytest.warns(DataWarning, match="3 empty, incomplete or repeated rows"):
        state_table("state ~ t", with_rows(data, data.tail(3)), subject="id")
