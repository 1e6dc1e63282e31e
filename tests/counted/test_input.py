"""Rows and arguments of dated moves and prompted visits. Each remedy is followed."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, DataWarning, MultiStateMarkov, SpecificationError
from statsmodels_msm.numerics.parts import Parts
from tests.counted import events, studies

ROWS = pd.DataFrame(
    [
        ("a", 0.0, 1, "panel"),
        ("a", 1.0, 2, "entry"),
        ("a", 2.0, 2, "prompted"),
        ("a", 3.0, 1, "panel"),
        ("a", 5.0, 99, "panel"),
        ("b", 0.0, 1, "panel"),
        ("b", 1.5, 1, "prompted"),
        ("b", 4.0, 3, "entry"),
    ],
    columns=["id", "t", "state", "how"],
).assign(x=0)
RATES = {(1, 2): 0.2, (2, 1): 0.3, (1, 3): 0.05, (2, 3): 0.1, (1, 1): 0.4, (2, 2): 0.9}
MOVES = ["1<->2", "1->3", "2->3"]


def build(data=ROWS, **options):
    given = {"transitions": MOVES, "death": 3, "censored": 99, "observation": "how"}
    given |= {"dated": ["1->2"], "visit_rates": "1"}
    return MultiStateMarkov.from_formula("state ~ t", data, subject="id", **given | options)


def loglike(model):
    named = {f"visit|{r}" if r == s else f"{r}->{s}": rate for (r, s), rate in RATES.items()}
    return model.loglike([np.log(named[name.split(":")[0]]) for name in model.exog_names])


def truth(data):
    return events.loglikes(events.Process(3, lambda t, x: RATES, ((1, 2),)), data).sum()


def changed(row, **cells):
    return ROWS.assign(
        **{name: ROWS[name].mask(ROWS.index == row, to) for name, to in cells.items()}
    )


@pytest.mark.parametrize(
    "dated", ["1->2", " 1 -> 2", (1, 2), [(1, 2)], [[1, 2]], {"1->2"}, ("1->2",)]
)
def test_each_form_of_dated(dated):
    assert loglike(build(dated=dated)) == pytest.approx(truth(ROWS))


@pytest.mark.parametrize("rates", [[2, 1], ("1", "2"), {2: "1", "1": "1"}, np.array([1, 2])])
def test_each_form_of_visit_rates(rates):
    assert loglike(build(visit_rates=rates)) == pytest.approx(truth(ROWS))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dated": ["3->1"]}, "`dated`"),
        ({"dated": [2]}, "as a transition"),
        ({"dated": True}, "as a transition"),
        ({"visit_rates": "2"}, r"write \['2'\]"),
        ({"visit_rates": 2}, "a list of states"),
        ({"visit_rates": [1, 2, 7]}, "`visit_rates`"),
        ({"visit_rates": [1, 2, 3]}, "Leave it out of `visit_rates`"),
        ({"visit_rates": {1: "1", "1": "1"}}, "given twice"),
        ({"visit_rates": {1: 0.5, 2: "1"}}, "must be text"),
        ({"observation": "prompted"}, "name a column"),
        ({"data": ROWS.assign(visit=ROWS["t"]), "outcomes": {"visit": "gaussian"}}, "Rename"),
    ],
)
def test_wrong_arguments_are_named(options, words):
    with pytest.raises(SpecificationError, match=words):
        build(**options)


@pytest.mark.parametrize("rates", [None, [2]])
def test_a_prompted_visit_needs_a_rate(rates):
    with pytest.raises(DataError, match=r"(?s)needs a rate of visits.*subject 'b'"):
        build(visit_rates=rates)
    mended = changed(6, how="panel") if rates else ROWS.replace({"how": {"prompted": "panel"}})
    build(mended, visit_rates=rates)


def test_a_column_may_still_be_called_prompted():
    model = build(ROWS.rename(columns={"how": "prompted"}), observation="prompted")
    assert loglike(model) == pytest.approx(truth(ROWS))
    old = ROWS.assign(prompted=ROWS["id"] == "a")
    plain = {"dated": None, "visit_rates": None, "observation": "panel"}
    assert "1->2:prompted[T.True]" in build(old, covariates="prompted", **plain).exog_names


@pytest.mark.parametrize("backwards", [False, True])
def test_at_one_time_come_a_move_a_prompted_visit_a_scheduled_one_and_death(backwards):
    rows = ROWS.drop([3, 4]).assign(t=[0, 1, 1, 0, 4, 4])
    more = pd.DataFrame([("a", 1, 2, "panel", 0), ("a", 1, 3, "entry", 0)], columns=ROWS.columns)
    rows = pd.concat([rows, more], ignore_index=True)
    found = build(rows.iloc[np.lexsort((-rows.index if backwards else rows.index, rows["t"]))])
    assert loglike(found) == pytest.approx(truth(rows.assign(t=rows["t"] + 1e-9 * rows.index)))


@pytest.mark.parametrize("how", ["entry", "exact"])
def test_a_move_that_is_not_in_dated_also_comes_before_its_days_prompted_visit(how):
    rows = changed(1, how=how)
    tied, apart = (
        loglike(build(rows.assign(t=rows["t"].replace(2, t)), dated=None)) for t in (1, 1 + 1e-9)
    )
    assert tied == pytest.approx(apart)


@pytest.mark.parametrize("times", [[0, 1, 1], [0, 1, 2, 2]])
def test_two_states_at_one_time_are_no_quick_recovery(times):
    rows = changed(len(times) - 1, state=1, t=times[-1])
    with pytest.raises(DataError, match=r"(?s)two states at one time.*subject 'a'"):
        build(rows)
    build(rows, misclassification=["2->1"], true_state="first")


def test_a_repeated_row_counts_once():
    model = build(ROWS.loc[ROWS.index.repeat(2)])
    assert loglike(model) == pytest.approx(truth(ROWS))
    assert model.data_report["repeated rows dropped"] == len(ROWS)


@pytest.mark.parametrize("last", [1, 2])
def test_a_history_needs_a_closing_row(last):
    with pytest.warns(DataWarning, match=r"no closing row \(subject 'a'\)"):
        build(ROWS.drop(range(last + 1, 5)))
    closed = ROWS.drop(range(last + 1, 4))
    assert loglike(build(closed)) == pytest.approx(truth(closed))


@pytest.mark.parametrize(("row", "column"), [(1, "t"), (1, "state"), (2, "t"), (2, "state")])
def test_a_counted_row_is_dropped_only_with_its_history(row, column):
    with pytest.warns(DataWarning, match=r"all the rows of its subject \(subject 'a'\)"):
        model = build(changed(row, **{column: np.nan}), missing="drop")
    assert loglike(model) == pytest.approx(truth(ROWS[ROWS["id"] == "b"]))


def test_other_gaps_cost_what_they_did():
    coded = changed(2, state=99)
    assert loglike(build(coded)) == pytest.approx(truth(coded))
    dropped = build(changed(3, state=np.nan), missing="drop")
    assert loglike(dropped) == pytest.approx(truth(ROWS.drop(3)))


def test_a_counted_row_that_lacks_a_covariate_of_its_record_takes_its_history_too():
    rows = ROWS.assign(z=[0, 1, np.nan, 0, 1, 1, 0, 1])
    rows = pd.concat([rows, rows.assign(id=rows["id"] + "2", z=ROWS["t"])])
    model = build(rows, misclassification={"1->2": "z"}, true_state="first", missing="drop")
    assert model.data_report["rows used"] == len(rows) - 5


def test_a_visit_that_shows_an_undated_move_names_its_subject():
    with pytest.raises(DataError, match=r"(?s)needs a row of its own.*subject 'a', row 2"):
        build(ROWS.drop(1))
    build(ROWS.drop(1), dated=None)


def test_a_move_that_followed_its_days_visit_needs_a_later_time():
    rows = changed(3, state=2).assign(t=[0, 2, 2, 3, 5, 0, 1.5, 4])
    rows.loc[2, "state"] = 1
    with pytest.raises(DataError, match="make it a little later"):
        build(rows)
    rows.loc[1, "t"] = 2.001
    assert loglike(build(rows)) == pytest.approx(truth(rows.sort_values("t")))


def test_dated_moves_need_the_column_that_marks_them():
    with pytest.raises(DataError, match="`observation`"):
        build(observation="panel", visit_rates=None)


def test_an_event_that_recurs_is_not_blamed_on_a_missing_row():
    twice = changed(3, state=2, how="entry")
    with pytest.raises(DataError, match=r"(?s)subject 'a', row 3.*keep each subject's first"):
        build(twice, transitions=["1->2", "1->3", "2->3"])
    build(twice.drop(3), transitions=["1->2", "1->3", "2->3"])


def register():
    return studies.table(("1->2",), False)


@pytest.mark.parametrize("parts", [1, 3])
def test_a_register_without_dated_is_noticed(parts):
    data = register()
    data = Parts([rows for _, rows in data.groupby(data["id"] * parts // 300)])
    with pytest.warns(DataWarning, match=r"pass dated=\['1->2'\]"):
        studies.model(data, (), False)
    studies.model(data, ["1->2"], False)


def test_honest_entries_are_not_taken_for_a_register():
    data = register()
    studies.model(data[(data["how"] != "entry") | (data["id"] % 8 > 0)], (), False)
    studies.model(data[data["id"] < 15], (), False)
    # Where every history shows its onset anyway, silence adds nothing.
    rates = {(1, 2): 0.2, (2, 3): 0.2}
    data = events.simulate(events.Process(3, lambda t, x: rates, ((1, 2),)), 100)
    build(data[data["state"] != 99], transitions=["1->2", "2->3"], dated=None, visit_rates=None)


@pytest.mark.parametrize("gap", [0, 0.5, 4])
@pytest.mark.parametrize("visits", [{}, {(2, 2): 3}, {(1, 1): 0.1, (2, 2): 1}])
@pytest.mark.parametrize("onset", [0.03, 1.5])
def test_sound_designs_raise_no_warning(gap, visits, onset):
    rates = {(1, 2): onset, (2, 1): 2, (1, 3): 0.05, (2, 3): 0.2, **visits}
    data = events.simulate(events.Process(3, lambda t, x: rates, ((1, 2),)), 60, gap=gap)
    build(data, visit_rates=[state for state, _ in visits])


def test_a_second_way_into_a_dated_state_is_noticed_if_no_visit_shows_it():
    with pytest.warns(DataWarning, match=r"another state.*dated=\['1->2', '3->2'\]"):
        studies.model(studies.table(("1->2", "3->2"), False, 600), ["1->2"], False)


@pytest.mark.parametrize(("rates", "words"), [("1", "No row is marked"), (None, "as scheduled")])
def test_marks_of_prompted_visits_that_go_unread_are_noticed(rates, words):
    rows = ROWS.rename(columns={"how": "observation"})
    with pytest.warns(DataWarning, match=words):
        build(rows, dated=None, visit_rates=rates, observation="panel")


def records(step):
    """Return prompted visits, with their times rounded up and the last at each time kept."""
    data = events.simulate(events.Process(3, lambda t, x: RATES, ()), 200, gap=0)
    data["t"] = np.ceil(data["t"] / step) * step
    return data[~data.duplicated(["id", "t", "how"], keep="last")]


@pytest.mark.parametrize(("step", "parts"), [(1e-7, 1), (1 / 365, 3), (1 / 26, 1)])
def test_follow_up_that_ends_at_the_last_contact_is_noticed(step, parts):
    data = records(step)
    cut = data.assign(t=data["t"].mask(data["state"] == 99).ffill())
    data, cut = (
        Parts([rows for _, rows in one.groupby(one["id"] * parts // 200)]) for one in (data, cut)
    )
    build(data, dated=None)
    with pytest.warns(DataWarning, match="as if at the last contact"):
        build(cut, dated=None)


def test_times_so_coarse_that_visits_merge_are_noticed():
    with pytest.warns(DataWarning, match="rounded to steps of 0.25"):
        build(records(0.25), dated=None)
