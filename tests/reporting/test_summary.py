"""Summaries as text, HTML, LaTeX and CSV."""

import csv
import html
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests import studies

HOSTILE = ["<b>well & 50%", "$ill_{1}$ #^~", r"[dead] \input"]


@pytest.fixture(scope="module")
def hostile():
    label, data = dict(zip([1, 2, 3], HOSTILE, strict=True)), studies.illness()
    moves = {(label[int(m[0])], label[int(m[3])]): "site" for m in studies.MOVES}
    data = data.assign(
        state=data["state"].map(label), site=data["site"].replace("west", "z<script>")
    )
    return studies.model(data, transitions=moves, death=HOSTILE[2]).fit()


def test_the_text_holds_what_a_report_needs():
    formulas = {**studies.FORMULAS, "2->3": "pspline(t, k=6)"}
    model = studies.model(
        studies.hidden(studies.illness()),
        transitions=formulas,
        censored=99,
        shared={"sex": ["1->2", "1->3"]},
        constraints="1->2:x = 0.4",
    )
    results = model.fit(smoothing=0.1)
    text = str(results.summary())
    for wanted in (
        r"Subjects +400",
        rf"Log-likelihood +{results.llf:.3f}",
        rf"edf\) +{results.edf:.2f}",
        rf"AIC +{results.aic:.2f}",
        rf"AIC, unpenalised +{results.aic_unpenalized:.2f}",
        r"Converged +yes",
        r"Grid +observed",
        r"x +0\.4000 +fixed",
        rf"sex +{results.params['1->2:sex']:.4f} +{results.bse['1->2:sex']:.4f} .* shared 1",
        rf"2->3:pspline\(t, k=6\) +0\.1 +fixed +{results.edf_terms.iloc[0]:.2f}",
        "State 3 is absorbing: entered at exactly known times",
        "Code 99 is censored",
    ):
        assert re.search(wanted, text), wanted
    assert "k=6)[0]" not in text
    assert max(map(len, text.splitlines())) <= 88
    assert str(results.summary2()) == text
    assert results.summary2().tables[1].loc["1->2:x", "coef"] == 0.4


def test_an_undeclared_death_is_pointed_out():
    text = str(studies.model(death=None).fit().summary())
    assert "interval-censored" in text
    assert "unpenalised" not in text


def test_small_coefficients_keep_their_digits(data):
    assert re.search(
        r"x +\d\.\d\de-0[78] +\d\.\d\de-0[89]",
        str(studies.model(data.assign(x=data["x"] * 1e6)).fit().summary()),
    )


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_labels_stay_text_in_html(hostile, kind):
    page = ElementTree.fromstring(f"<div>{getattr(hostile, kind)(title='<i>')._repr_html_()}</div>")
    assert {part.tag for part in page.iter()} == {
        "div",
        "p",
        "strong",
        "table",
        "tr",
        "td",
        "th",
        "ul",
        "li",
    }
    assert all(label in "".join(page.itertext()) for label in [*HOSTILE, "<script>", "<i>"])


def test_labels_stay_text_in_latex(hostile, tmp_path):
    latex = hostile.summary().as_latex()
    assert r"\$ill\_\{1\}\$ \#" in latex
    assert r"\input" not in latex
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (tmp_path / "s.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "s.tex"], cwd=tmp_path, check=True, capture_output=True
    )


def test_csv(fitted):
    rows = {row[0]: row for row in csv.reader(io.StringIO(fitted.summary().as_csv())) if row}
    assert float(rows["1->2:x"][1]) == pytest.approx(fitted.params["1->2:x"], abs=1e-4)


def test_labels_are_text_in_csv_and_in_each_table(data):
    names = {1: "=1+1", 2: "-ve", 3: "@<b>d"}
    table = data.assign(state=data["state"].map(names))
    moves = ["=1+1<->-ve", "-ve->@<b>d"]
    summary = studies.model(table, transitions=moves, death=names[3]).fit().summary(title="+x")
    for text in (summary.as_csv(), summary.tables[1].as_csv()):
        risky = [c for row in csv.reader(text.splitlines()) for c in row if c[:1] in tuple("=+-@")]
        assert risky
        assert all(np.isfinite(float(cell)) for cell in risky)
    assert "&lt;b&gt;" in summary.tables[1].as_html()
    assert "<b>" not in summary.tables[1]._repr_html_() + summary.tables[1].as_latex_tabular()


def test_the_second_summary_holds_numbers_and_takes_additions(smooth):
    summary = smooth.summary2()
    assert summary.tables[1].loc["1->2:x", "P>|z|"] == smooth.pvalues["1->2:x"]
    assert summary.tables[2]["edf"].iloc[0] == smooth.edf_terms.iloc[0]
    assert summary.as_text() == smooth.summary().as_text()
    summary.add_title("Mine")
    summary.add_dict({"<cohort>": 1})
    summary.add_df(pd.DataFrame({"score": [0.25]}, ["held out"]))
    summary.add_text("A remark.")
    for text in (summary.as_text(), summary.as_csv(), html.unescape(summary.as_html())):
        assert all(part in text for part in ("Mine", "<cohort>", "held out", "0.25", "A remark."))


def test_the_summary_says_when_default_errors_are_far_off(fitted):
    assert "observed information" not in " ".join(str(fitted.summary()).split())
    model = studies.timed(studies.short_lived(), "weibull(t)")
    results, name = model.fit(), "1->2:weibull(t)"
    assert results._observed_errors is None
    ratio = results.bse[name] / model.fit(cov_type="oim").bse[name]
    results.remove_data()
    assert f"of {name} is {ratio:.2g} times that" in " ".join(str(results.summary()).split())


def test_piecewise_names_are_shortened_in_print_alone():
    formulas = studies.FORMULAS | {"1->2": "piecewise(t, knots=[2.25, 3.5, 4.75, 6.125]) * sex"}
    results = studies.model(transitions=formulas).fit()
    assert max(map(len, str(results.summary()).splitlines())) <= 84
    assert "  t 3.5 to 4.75:sex " in str(results.summary())
    assert "1->2:piecewise(t, knots=[2.25, 3.5, 4.75, 6.125])[T.3.5 to 4.75]" in results.params


def test_the_note_on_the_grid_foresees_the_refit():
    data = studies.illness(4000)
    observed, continuous = (studies.model(data, grid=g).fit() for g in ("observed", "continuous"))
    found = re.search(
        r"hazard of (\d)->(\d) by about (\d+)%", " ".join(str(observed.summary()).split())
    )
    one, other = (
        r.intensities(4.5, {"x": 0, "sex": 0.5}, draws=0).matrix() for r in (observed, continuous)
    )
    assert int(found[3]) / 100 == pytest.approx(
        (one / other).loc[int(found[1]), int(found[2])] - 1, abs=0.01
    )
    flat = studies.model(transitions=dict.fromkeys(studies.MOVES, "1") | {"1->3": "t"})
    assert "grid is coarse" not in str(continuous.summary()) + str(flat.fit().summary())
