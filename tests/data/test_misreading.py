"""Ordinary inputs that must be read as they are meant, or else be pointed out."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm import (
    DataError,
    DataWarning,
    MultiStateMarkov,
    SpecificationError,
    state_table,
)
from tests import studies
from tests.storage.test_promises import reopened

START = pd.Timestamp("2005-01-01")
DATED = {"time_unit": "years", "time_origin": START}


def with_term(data, term):
    formulas = {**studies.FORMULAS, "2->1": term}
    return MultiStateMarkov.from_formula(
        "state ~ t", data, subject="id", transitions=formulas, death=3
    )


def said(results):
    return " ".join(str(results.summary()).split())


def as_dates(data):
    return data.assign(t=START + pd.to_timedelta((data["t"] * 365.25).round(), unit="D"))


def test_a_categorical_is_a_factor_however_many_levels(data, fitted):
    model = with_term(data.assign(centre=pd.Categorical(data["id"] % 60)), "centre")
    assert sum("centre" in name for name in model.exog_names) == 59
    measured = with_term(data.assign(y=pd.Categorical(data["x"])), "center(y)")
    studies.same_fit(measured.fit(), with_term(data, "center(x)").fit())


def is_late(stage):
    return 1.0 * (stage == "3")


def halved(stage):
    return stage / 2


@pytest.mark.parametrize(
    "code",
    [
        '(stage == "3") | (x > 1)',
        'stage > "1"',
        'stage.isin(["1", "3"])',
        'stage.str.startswith("2")',
        'stage.map({"1": 0.0, "2": 0.5, "3": 3.0})',
        'np.where(stage != "2", x, 0)',
        "is_late(stage)",
        "stage.astype(int) ** 2",
        'site.map({"north": 1, "south": 2, "west": 4})',
    ],
)
def test_text_means_in_a_formula_what_it_does_in_pandas(data, code):
    data["stage"] = (data["id"] % 3 + 1).astype(str)
    wanted = with_term(data.assign(y=eval(code, globals(), dict(data.items()))), "y").fit()
    results = with_term(data, f"I({code})").fit()
    studies.same_fit(results, wanted)
    assert reopened(results).model.loglike(results.params) == pytest.approx(wanted.llf)


@pytest.mark.parametrize("term", ["stage", "I(stage > 1)", "halved(stage)", "I(2 * stage)"])
def test_digits_used_as_numbers_are_numbers_and_the_summary_says_so(data, term):
    data["stage"] = data["id"] % 3 + 1
    results = with_term(data.astype({"stage": str}), term).fit()
    studies.same_fit(results, with_term(data, term).fit())
    assert "write C(stage)" in said(results)


def test_deaths_marked_panel(data, fitted):
    undated = (data["state"] == 3) & (data["id"] % 2 == 0)
    table = data.assign(
        t=data["t"].mask(undated, np.ceil(data["t"])),
        how=np.where((data["state"] == 3) & ~undated, "entry", "panel"),
    )
    results = studies.model(table, observation="how").fit()
    studies.same_fit(results, studies.model(table, observation="how", death=None).fit())
    assert f"and {undated.sum()} interval-censored" in said(results)
    some = table[table["id"] % 2 == 0]
    assert results.loglike_new(some).to_numpy() == pytest.approx(
        results.model.loglikeobs(results.params)[1::2]
    )
    again = results.simulate().query("state == 3")["how"]
    assert (again == "panel").mean() == pytest.approx(0.5, abs=0.15)
    deaths = results.check_moves(nrep=0).summary_frame().query("to == 3").sum()
    assert deaths["observed"] == (data["state"] == 3).sum()
    assert deaths["expected"] == pytest.approx(deaths["observed"], rel=0.05)

    all_panel = studies.model(data.assign(how="panel"), observation="how").fit()
    studies.same_fit(all_panel, fitted)
    assert "makes them exactly timed" in said(all_panel)


def test_dropping_undated_deaths_is_pointed_out(data):
    table = data.assign(t=data["t"].mask((data["state"] == 3) & (data["id"] < 20)))
    count = table["t"].isna().sum()
    with pytest.raises(DataError, match=f"dropping the {count} deaths.*interval-censored"):
        studies.model(table)
    with pytest.warns(DataWarning, match=f"drops {count} deaths.*understates mortality"):
        assert "understates mortality" in said(studies.model(table, missing="drop").fit())


@pytest.mark.parametrize(
    ("scale", "shift", "code", "which"),
    [
        (1, 60, -9, "first"),
        (365, 0, -1, "first"),
        (1, 60, 999, "last"),
        (1, 2000, 9999, "last"),
        (1, 0, 31_415, "last"),
    ],
)
def test_times_that_look_like_codes(data, scale, shift, code, which):
    table = data.assign(t=data["t"] * scale + shift)
    studies.model(table)
    table.loc[table["id"].isin([7, 9]) & ~table["id"].duplicated(keep=which), "t"] = code
    with pytest.warns(DataWarning, match=rf"holds {code} \(subjects 7, 9\)"):
        studies.model(table)


def test_a_code_that_most_subjects_have_and_dates_that_are_codes(data):
    last = ~data["id"].duplicated(keep="last") & (data["state"] < 3)
    with pytest.warns(DataWarning, match="holds 9999 "):
        studies.model(data.assign(t=data["t"].mask(last, 9999)))
    table = as_dates(data).assign(born="1950-03-01")
    table["t"] = table["t"].dt.strftime("%Y-%m-%d")
    with pytest.warns(DataWarning, match=r"'t' holds 9999-12-31 \(subject 400\)"):
        studies.model(table.assign(t=[*table["t"][:-1], "9999-12-31"]), **DATED)
    table["born"] = (1930 + table["id"] % 20).astype(str).mask(table["id"] == 5, "1900") + "-01-01"
    with pytest.warns(DataWarning, match=r"'born' holds 1900-01-01 \(subject 5\)"):
        studies.model(table, time_unit="years", time_origin="born")
    with pytest.warns(DataWarning, match="%Y%m%d"):
        studies.model(table.assign(t=table["t"].str.replace("-", "").astype(int)))


@pytest.mark.parametrize("times", [[0, 1, 30], [-1, 0, 1, 2], [-9, 0, 3], [0, 99], [-2, 0.5, 99]])
def test_a_schedule_that_everybody_shares_is_no_code(times):
    table = studies.histories(
        *([(t, 1 + (at > late)) for at, t in enumerate(times)] for late in [0, 1, 3] * 9)
    )
    assert studies.model(table, transitions=["1->2"], death=None).nobs == 27


def test_exact_times_and_episodes_are_recognised():
    table = studies.short_lived(200)
    with pytest.warns(DataWarning, match='observation="exact"'):
        studies.timed(table, "1", observation="panel")
    stays = table.assign(stop=table.groupby("id")["t"].shift(-1)).dropna()
    with pytest.warns(DataWarning, match="two ends of episodes.*last one.*from_episodes"):
        studies.timed(stays, "1")
    with pytest.raises(SpecificationError, match="from_episodes"):
        studies.model(stays, "state ~ Surv(t, stop)")


def test_other_layouts_are_pointed_to_their_function(data):
    wide = data.assign(wave=data.groupby("id").cumcount()).pivot(index="id", columns="wave")
    wide.columns = [f"{name}{wave}" for name, wave in wide.columns]
    for formula in ("state0 ~ t0", "state ~ t"):
        with pytest.raises(ValueError, match="from_waves"):
            studies.model(wide, formula)
    with pytest.raises(SpecificationError, match="add_deaths"):
        studies.model(data.assign(died=5.0), death="died")


@pytest.mark.parametrize(
    ("term", "spelling"),
    [
        ("I(x^2)", r"I\(age\*\*2\)"),
        ("x + x^2", r"I\(age\*\*2\)"),
        ("poly(x, 2)", r"I\(center\(x\)\*\*2\)"),
        ("factor(sex)", r"C\(x\)"),
        ("as.factor(sex)", r"C\(x\)"),
        ("ns(x, 3)", 'cr.*constraints="center"'),
        ("cr(x, df=3)", 'constraints="center"'),
        ("log(t)", r"np\.log"),
        ("s(t)", "pspline"),
        ("piecewise(t, c(2, 4))", "square brackets"),
        ("age.group", r'Q\("age.group"\)'),
    ],
)
def test_the_habits_of_r_get_the_python_spelling(data, term, spelling):
    with pytest.raises(SpecificationError, match=spelling):
        with_term(data.assign(**{"age.group": 1}), term)


@pytest.mark.parametrize("term", ["x + x**2", "x*x"])
def test_a_power_that_is_none_warns(data, term):
    with pytest.warns(SpecificationWarning, match=r"I\(x\*\*2\)"):
        with_term(data, term)


def test_bs_outside_its_range(data):
    results = with_term(data, "bs(t, df=3)").fit()
    with pytest.raises(SpecificationError, match=f"to {data['t'].max():g},.*upper_bound.*pspline"):
        results.survival(1, 50, studies.PROFILE)


@pytest.mark.parametrize("grid", ["observed", "continuous"])
def test_a_death_on_the_day_of_a_visit_comes_just_after_it(data, grid):
    table = data.assign(t=np.floor(data["t"] * 4) / 4)
    tied = table.duplicated(["id", "t"])
    wanted = studies.model(table.assign(t=table["t"] + 1e-8 * tied), grid=grid).fit()
    swapped = table.sort_values(["id", "t", "state"], ascending=[True, True, False])
    for given in (table, swapped):
        results = studies.model(given, grid=grid).fit()
        studies.same_fit(results, wanted, 1e-4)
        report = results.model.data_report
        assert report["deaths put just after a row at the same time"] == tied.sum() > 5
    pd.testing.assert_frame_equal(
        state_table("state ~ t", swapped, subject="id"), results.model.state_table
    )
    assert not results.check_survival([2]).summary_frame()["outside"].any()
    assert results.check_moves(nrep=3).pvalue > 0


def test_an_alive_row_at_a_visit_adds_nothing(data, fitted):
    alive = data[(data["state"] < 3) & (data.index % 5 == 0)].assign(state=99, x=np.nan)
    table = pd.concat([alive, data]).sort_values(["id", "t"], kind="stable")
    results = studies.model(table, censored=99).fit()
    studies.same_fit(results, fitted)
    assert results.model.data_report["censored rows at the time of a visit dropped"] == len(alive)
    with pytest.raises(DataError, match="two states at one time"):
        studies.model(table, censored={99: [2, 3]})


@pytest.mark.parametrize("form", ["%Y-%m-%d", " %Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M+00:00"])
def test_iso_dates_as_text(data, form):
    table = as_dates(data)
    text = table.assign(t=table["t"].dt.strftime(form))
    results = studies.model(text, **DATED).fit()
    studies.same_fit(results, studies.model(table, **DATED).fit())
    assert studies.model(reopened(results).simulate(), **DATED).nobs == 400


@pytest.mark.parametrize(
    ("form", "days", "wanted"),
    [
        ("%d/%m/%Y", 31, r'convert them with pd.to_datetime\(data\[.t.\], format="%d/%m/%Y"\)'),
        ("%m.%d.%y", 31, 'format="%m.%d.%y"'),
        ("%d%b%Y", 31, 'format="%d%b%Y"'),
        ("%d/%m/%Y", 12, "may be swapped.*%d/%m/%Y.*%m/%d/%Y"),
    ],
)
def test_other_spellings_of_dates_get_their_call(data, form, days, wanted):
    table = as_dates(data).loc[lambda rows: rows["t"].dt.day <= days]
    with pytest.raises(DataError, match=wanted):
        studies.model(table.assign(t=table["t"].dt.strftime(form)), **DATED)


def test_states_in_other_spellings(data, fitted):
    names = np.array(
        [["bien", "Bien ", b"BIEN"], ["affecté", "\xa0affecté", "AFFECTÉ"], ["mort"] * 3], object
    )
    names[1, 0] = unicodedata.normalize("NFD", names[1, 0])
    table = data.assign(state=names[data["state"] - 1, data.index % 3])
    label = {"1": "bien", "2": "affecté", "3": "mort"}
    moves = {f"{label[m[0]]}->{label[m[3]]}": text for m, text in studies.FORMULAS.items()}
    results = studies.model(table, transitions=moves, death="mort").fit()
    studies.same_fit(results, fitted)
    assert "'Bien ' as 'bien'" in said(results)
    with pytest.raises(DataError, match="must be in `transitions`"):
        studies.model(table, transitions=moves, death="mort", censored="Bien")


def test_matrices_with_nan_and_state_tables_with_codes(data):
    matrix = [[np.nan, 1, 2], [3, None, 4], [np.nan] * 3]
    table = studies.hidden(data)
    for given in (matrix, np.array(matrix, float), state_table("state ~ t", table, subject="id")):
        model = studies.model(table, transitions=given, censored=99)
        assert sorted(model.transitions) == sorted(studies.MOVES)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("Study A,,\nid,t,state\n1,0,1\n1,1,2\n", "header= or skiprows="),
        ("Study A\nid,t,state\n1,0,1\n1,1,2\n", "header= or skiprows="),
        ("1,0,2\n1,1,2\n", "names="),
        ("id\tt\tstate\n1\t0\t1\n", r'sep="\\t"'),
    ],
)
def test_a_header_that_is_elsewhere(text, wanted):
    with pytest.raises(SpecificationError, match=wanted):
        studies.model(pd.read_csv(io.StringIO(text)))
