"""Reshaping keeps what the data say, and a file's conventions are followed or pointed out."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, DataWarning, SpecificationError, reshape
from tests import studies
from tests.data.test_reshape import LONG, START, STAYS, fitted_rates, rates_by_hand, stays_of
from tests.storage.test_promises import reopened

MARKED = {
    "transitions": studies.MOVES,
    "censored": 99,
    "outcomes": {"y": {"family": "gaussian"}},
}
EXACT = {"transitions": ["1->2", "1->3", "2->3"], "observation": "exact"}


def log_likelihood(table, **arguments):
    model = studies.model(table, **arguments)
    return model.loglike(np.linspace(-0.6, -0.1, model.nparams))


@pytest.fixture
def marked():
    data = studies.illness(150)[["id", "t", "state"]]
    y = np.random.default_rng(0).normal(data["state"])
    return data.assign(y=y).assign(y=lambda rows: rows["y"].where(rows["state"] < 3))


@pytest.fixture
def doses():
    return pd.DataFrame(
        [(i, t, t) for i in range(1, 151) for t in range(9)], columns=[*"itd"]
    ).rename(columns={"i": "id"})


def test_an_outcome_counts_once_however_many_rows_are_added(marked, doses):
    right = log_likelihood(marked, **MARKED)
    joined = reshape.add_covariates(marked, doses, **LONG, unknown=99)
    shuffled = joined.sample(frac=1, random_state=0).sort_values("t")
    assert log_likelihood(shuffled, **MARKED) == pytest.approx(right)
    assert joined["y"].count() > marked["y"].count()
    with pytest.warns(DataWarning, match="'y' repeats the row before.*`measured`"):
        studies.model(pd.read_csv(io.StringIO(joined.to_csv())), **MARKED)
    joined = reshape.add_covariates(marked, doses, **LONG, unknown=99, measured="y")
    assert joined["y"].count() == marked["y"].count()
    assert log_likelihood(pd.read_csv(io.StringIO(joined.to_csv())), **MARKED) == pytest.approx(
        right
    )
    with pytest.raises(SpecificationError, match="`measured`"):
        reshape.add_covariates(marked, doses, **LONG, unknown=99, measured=["z"])


@pytest.mark.parametrize("measured", [(), ["y"]])
def test_an_outcome_from_the_second_table_counts_once(marked, measured):
    first = ~marked["id"].duplicated()
    sparse = marked.assign(y=marked["y"].where(first | (marked.index % 2 == 0)))
    history = sparse.drop(columns="state").dropna()
    joined = reshape.add_covariates(
        marked.drop(columns="y"), history, **LONG, unknown=99, measured=measured
    )
    assert log_likelihood(joined, **MARKED) == pytest.approx(log_likelihood(sparse, **MARKED))


@pytest.mark.parametrize("measured", [(), ["y"]])
def test_a_closing_row_has_no_outcome(marked, measured):
    visits = marked.query("state < 3")
    visits = visits.assign(died=visits["id"].map(marked.query("state == 3").set_index("id")["t"]))
    made = reshape.add_deaths(
        visits, **LONG, died="died", dead=3, end=13, alive=99, measured=measured
    )
    alive = marked.groupby("id").tail(1).query("state < 3").assign(t=13.0, state=99, y=np.nan)
    right = log_likelihood(pd.concat([marked, alive]), **MARKED)
    assert log_likelihood(made, **MARKED) == pytest.approx(right)


def test_a_saved_table_has_no_copies(marked, doses):
    joined = reshape.add_covariates(marked, doses, **LONG, unknown=99)
    results = studies.model(joined, **MARKED).fit(starts=1)
    assert reopened(results).model.loglike(results.params) == pytest.approx(results.llf)


def test_a_measurement_between_repeats_of_a_death(marked, doses):
    repeated = pd.concat([marked, marked.query("state == 3").assign(t=20.0)])
    joined = reshape.add_covariates(repeated, doses, **LONG, unknown=99)
    plan = {"transitions": studies.MOVES, "censored": 99}
    assert log_likelihood(joined, **plan) == pytest.approx(log_likelihood(marked, **plan))


def test_a_limit_of_detection_is_no_copy(marked):
    studies.model(marked.assign(y=marked["y"].mask(marked["id"] % 5 == 0, -3)), **MARKED)


def test_a_baseline_value_is_no_outcome_of_every_visit(marked):
    with pytest.warns(DataWarning, match="'y' repeats the row before"):
        studies.model(marked.assign(y=marked["id"] % 2), **MARKED)


@pytest.fixture
def cohort():
    rng = np.random.default_rng(0)
    relapse, death = rng.exponential(4, 300), rng.exponential(12, 300)
    last = np.minimum(death, 8)
    return pd.DataFrame(
        {
            "rtime": np.minimum(relapse, last),
            "relapsed": relapse < last,
            "died": np.where(death < 8, death, np.nan),
            "last": last,
        }
    )


def test_follow_up_that_ends_at_the_last_event(cohort):
    events = {2: ("rtime", "relapsed"), 3: "died"}
    with pytest.warns(DataWarning, match="end at the last event: histories that end in 2 .*`end`"):
        studies.model(reshape.from_events(cohort, events, first=1), "state ~ time", **EXACT)
    made = reshape.from_events(cohort, events, first=1, end="last")
    ill = cohort[cohort["relapsed"]]
    rate = ill["died"].count() / (ill["last"] - ill["rtime"]).sum()
    params = studies.model(made, "state ~ time", **EXACT).fit().params
    assert np.exp(params["2->3:Intercept"]) == pytest.approx(rate)
    with pytest.warns(DataWarning, match="subjects have one row, and all the others end in a move"):
        studies.model(
            made.query("time == 0 or state == 3"),
            "state ~ time",
            transitions=["1->3"],
            observation="exact",
        )


@pytest.mark.parametrize("end", [None, 20, "last"])
def test_an_event_that_is_watched_for_less_long(cohort, end):
    cohort = cohort.assign(relapsed=cohort["relapsed"] & (cohort["rtime"] < 2))
    cohort = cohort.assign(rtime=np.minimum(cohort["rtime"], 2), dead=cohort["died"].notna())
    with pytest.warns(DataWarning, match="censored for an event before"):
        reshape.from_events(
            cohort, {2: ("rtime", "relapsed"), 3: ("last", "dead")}, first=1, end=end
        )


def test_deaths_that_are_recorded_for_longer_than_survival(cohort):
    visits = pd.concat([cohort.assign(t=t, state=1).query("last > t") for t in (0, 1)])
    columns = {**LONG, "died": "died", "dead": 3}
    visits = visits.rename_axis("id")
    with pytest.warns(DataWarning, match="than any survivor is followed.*`end` and `alive`"):
        studies.model(reshape.add_deaths(visits, **columns), transitions=["1->3"])
    made = reshape.add_deaths(visits, **columns, end=8, alive=99)
    params = studies.model(made, transitions=["1->3"], censored=99).fit().params
    assert np.exp(params.iloc[0]) == pytest.approx(cohort["died"].count() / cohort["last"].sum())


def test_what_a_gap_restarts(data):
    stays = stays_of(data).loc[lambda rows: rows.index % 4 != 1]
    dated = {
        name: START + pd.to_timedelta(stays[name] * 365.25, unit="D") for name in ("start", "stop")
    }
    with pytest.warns(DataWarning, match="Gaps between stays"):
        made = reshape.from_episodes(stays.assign(**dated), **STAYS).rename(columns={"time": "t"})
    plan = {"transitions": studies.MOVES, "observation": "exact", "time_unit": "years"}
    with pytest.warns(DataWarning, match=r"restarts the clock.*groupby\('original_id'\)\['t'\]"):
        studies.model(made, **plan, time_origin="first")
    made["entry"] = made.groupby("original_id")["t"].transform("min")
    studies.model(made, **plan, time_origin="entry")
    with pytest.warns(DataWarning, match="phases restart"):
        studies.model(made, **plan, time_origin="entry", phases={2: 2})
    with pytest.warns(DataWarning, match="a new effect.*'original_id'"):
        studies.model(made, **plan, time_origin="entry", covariates="random(id)")


CAUSES = pd.DataFrame(
    [
        (1, 60, "well", 63.5, None),
        (1, 62, "ill", 63.5, "cancer"),
        (2, 70, "well", 71.2, "heart"),
        (2, 72, "heart", None, None),
        (3, 65, "well", None, "none"),
        (4, 66, "ill", 66.9, None),
    ],
    columns=["id", "t", "state", "died", "why"],
)


def test_causes_of_death():
    columns = {**LONG, "died": "died", "end": 75, "alive": "alive"}
    made = reshape.add_deaths(CAUSES, **columns, dead="dead", cause="why")
    assert made.groupby("id")["state"].agg(" ".join).tolist() == [
        "well ill cancer", "well heart", "well alive", "ill dead"
    ]  # fmt: skip
    assert made.groupby("id")["t"].last().tolist() == [63.5, 71.2, 75, 66.9]
    meanings = {"dead": ["cancer", "heart"], "alive": ["well", "ill"]}
    moves = ["well->ill", "well->heart", "ill->cancer", "ill->heart"]
    studies.model(made, transitions=moves, death=meanings["dead"], censored=meanings)
    with pytest.warns(DataWarning, match="pass cause='why'"):
        reshape.add_deaths(CAUSES.drop(3), **columns, dead="why")
    reshape.add_deaths(CAUSES.drop(3).eval("dead = died > 0"), **columns, dead="dead")
    with pytest.warns(DataWarning, match=r"cause of death but no 'died': 1 \(subject 3\)"):
        reshape.add_deaths(CAUSES.replace("none", "heart"), **columns, dead="dead", cause="why")
    with pytest.raises(DataError, match="`cause` become states"):
        reshape.add_deaths(CAUSES.drop(3).assign(why="ill"), **columns, dead="dead", cause="why")


@pytest.mark.parametrize("month", ["2012-03", pd.Period("2012-03")])
def test_deaths_by_month(month):
    visits = pd.DataFrame({"id": 1, "t": ["2010-03-09", "2012-03-11"], "state": [1, 2]})
    with pytest.warns(DataWarning, match="'died' gives its dates only as months"):
        made = reshape.add_deaths(visits.assign(died=month), **LONG, died="died", dead=3)
    assert made["t"].iloc[-1] == pd.Timestamp("2012-03-21")


def test_a_month_among_whole_dates():
    table = studies.histories(
        [("2010-03-09", 1), ("2012-03-11", 2), ("2012-03", 3)],
        [("2010-03-09", 1), ("2011-03-09", 1)],
    )
    with (
        pytest.warns(DataWarning, match="only as months"),
        pytest.raises(DataError, match="months"),
    ):
        studies.model(table, transitions=studies.MOVES, time_unit="days", time_origin="first")


def test_births_a_century_late(data):
    born = pd.Series(pd.Timestamp("1950-06-01"), data.index)
    data = data.assign(t=START + pd.to_timedelta(data["t"] * 365.25, unit="D"))
    late = born.mask(data["id"] == 7, pd.Timestamp("2050-06-01"))
    plan = {"time_unit": "years", "time_origin": "born"}
    with pytest.warns(DataWarning) as caught:
        studies.model(data.assign(born=late), **plan)
    assert any("(subject 7)" in str(w.message) and "two digits" in str(w.message) for w in caught)
    studies.model(
        data.assign(born=late.mask(late > START, late - pd.DateOffset(years=100))), **plan
    )


def test_a_number_with_value_labels(data):
    file = io.BytesIO()
    data = data.assign(age=(70 + data["id"] % 21).astype("int16"))
    data.to_stata(file, write_index=False, value_labels={"age": {90: "90 or more"}})
    plan = {"transitions": studies.MOVES}
    read = pd.read_stata(io.BytesIO(file.getvalue()))
    with pytest.warns(DataWarning, match="'age' holds numbers and also '90 or more'"):
        studies.model(read, **plan, covariates="age")
    studies.model(read, **plan, covariates="C(age)")
    with pytest.raises(DataError, match="convert_categoricals=False"):
        studies.model(read, **plan, weights="age")
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)
    assert studies.model(read, **plan, covariates="age").nparams == 8


def test_the_advice_for_many_categories_works(data):
    centre = (data["id"] % 60).astype(str).replace("7", "?")
    plan = {"transitions": {**studies.FORMULAS, "2->1": "C(centre)"}}
    with pytest.raises(DataError, match=r'astype\("category"\)'):
        studies.model(data.assign(centre=centre), **plan)
    studies.model(data.assign(centre=centre.astype("category")), **plan)
    studies.model(data.assign(centre=centre.replace("?", "7a")), **plan)


SMOKES = np.arange(60) % 2
WEIGHT = np.linspace(50, 100, 60)


def stacked(*waves):
    wide = pd.DataFrame(dict(zip("abc", waves, strict=True))).assign(s=1)
    return reshape.from_waves(wide, ["s"] * 3, [0, 1, 2], varying={"x": list("abc")})


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        (SMOKES, SMOKES + 1),
        (SMOKES, 2 - SMOKES),
        (SMOKES, np.where(SMOKES, "yes", "no")),
        (np.where(SMOKES, "Y", "N"), np.where(SMOKES, "yes", "no")),
        (WEIGHT, WEIGHT * 2.2),
    ],
)
def test_waves_that_are_coded_differently(usual, odd):
    with pytest.warns(DataWarning, match="waves of 'x' seem to be coded differently.*'b' holds"):
        stacked(usual, odd, usual)


def test_waves_that_really_change():
    stacked(0 * SMOKES, SMOKES, 1 - SMOKES)
    stacked(SMOKES, SMOKES + 1, SMOKES + 2)
    stacked(SMOKES, SMOKES.astype(str), SMOKES.astype(bool))
    stacked(WEIGHT, 2.5 * WEIGHT, 4 * WEIGHT)


def test_a_label_for_no_move(data):
    stays = stays_of(data)
    unmoved = stays["to"] == stays["was"]
    labelled = stays.assign(to=stays["to"].astype(object).mask(unmoved, "censor"))
    wanted = rates_by_hand(stays)
    assert fitted_rates(reshape.from_episodes(labelled, **STAYS), wanted) == pytest.approx(wanted)
    with pytest.raises(DataError, match="If 0 means no move, make it missing in 'to'"):
        reshape.from_episodes(stays.assign(to=stays["to"].mask(unmoved, 0)), **STAYS)


def with_odd_columns(table):
    """Add unused columns of every awkward kind."""
    pa = pytest.importorskip("pyarrow")
    cells = {
        "day": [datetime.date(2010, 1, 1), None],
        "hour": [datetime.time(1), None],
        "money": [decimal.Decimal("1.5"), None],
        "list": [[1, 2], None],
        "record": [{"a": 1}, None],
        "lapse": [datetime.timedelta(1), None],
    }
    each = np.arange(len(table)) % 2
    odd = {name: pd.Series(own, dtype=object).array.take(each) for name, own in cells.items()}
    for name, own in cells.items():
        odd[f"arrow_{name}"] = pd.arrays.ArrowExtensionArray(pa.array(own)).take(each)
    odd["zones"] = pd.Series([START, START.tz_localize("UTC")], dtype=object).array.take(each)
    return table.assign(**odd)


BLEMISHES = {
    "empty row": lambda table: table.reset_index(drop=True).reindex(range(len(table) + 1)),
    "repeated row": lambda table: pd.concat([table, table.head(1)]),
    "twin columns": lambda table: pd.concat(
        [table, *[pd.Series("x", table.index, name="note")] * 2], axis=1
    ),
    "odd columns": with_odd_columns,
    "odd columns and an empty row": lambda table: BLEMISHES["empty row"](with_odd_columns(table)),
    "case and spaces": lambda table: table.replace({"was": {"ill": " Ill"}}),
}
SMALL = pd.DataFrame(
    [(1, 0, 1, "well", "ill", 9), (1, 1, 3, "ill", "well", 9), (2, 0, 4, "ill", "well", None)],
    columns=["id", "start", "stop", "was", "to", "died"],
)
VISITS = {"subject": "id", "time": "start", "state": "was"}
DOSES = {"id": [1, 1, 2], "start": [0, 0.5, 0], "dose": [1, 2, 3]}
RESHAPERS = {
    "waves": lambda spoil: reshape.from_waves(
        spoil(SMALL[1:]), ["was", "to"], ["start", "stop"], na_values=-9
    ),
    "events": lambda spoil: reshape.from_events(spoil(SMALL[1:]), {"well": "stop"}, first="was"),
    "episodes": lambda spoil: reshape.from_episodes(spoil(SMALL), **STAYS),
    "deaths": lambda spoil: reshape.add_deaths(spoil(SMALL), **VISITS, died="died", dead="dead"),
    "covariates": lambda spoil: reshape.add_covariates(spoil(SMALL), DOSES, **VISITS, unknown="?"),
}


@pytest.mark.parametrize("blemish", BLEMISHES)
@pytest.mark.parametrize("name", RESHAPERS)
def test_reshapers_take_what_a_fit_takes(name, blemish):
    def rows(made):
        return {
            (i, t, s.strip().lower())
            for i, t, s in made.iloc[:, :4]
            .filter(regex="id|time|start|state|was")
            .iloc[:, :3]
            .to_numpy()
        }

    assert rows(RESHAPERS[name](BLEMISHES[blemish])) == rows(RESHAPERS[name](lambda table: table))


def test_a_row_of_no_events_is_a_subject():
    made = reshape.from_events({"onset": [1, None]}, {"ill": "onset"}, first="well", end=5)
    assert made["id"].tolist() == [0, 0, 0, 1, 1]


def test_unused_columns_stop_no_fit_or_file(data, fitted):
    results = studies.model(BLEMISHES["odd columns and an empty row"](data)).fit()
    studies.same_fit(reopened(results), fitted)
