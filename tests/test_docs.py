"""The code in the README, the manual, the docstrings and the examples runs."""

import doctest
import inspect
import re
import runpy
import sys

import pytest

import statsmodels_msm
from tests import pages


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", list(filter(pages.code_of, pages.PAGES)), ids=lambda page: page.name
)
def test_pages_run_and_show_what_they_print_and_draw(page, tmp_path):
    found, written = map(pages.words_and_numbers, (pages.run(page), page.read_text("utf-8")))
    assert found[0] == written[0], "an output is stale: run python -m tests.pages"
    assert found[1] == pytest.approx(written[1], rel=2e-3, abs=0.0101)
    shown = re.findall(r"figures/(\w+\.png)", page.read_text(encoding="utf-8"))
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(shown)


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def example(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    return runpy.run_path(str(pages.ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(
    "name", ["quickstart", "exact_times", "competing_risks", "wide_survey", "survey"]
)
def test_examples(name, monkeypatch, capsys):
    example(name, monkeypatch)
    assert re.search(r"Converged +yes", capsys.readouterr().out)


def test_from_a_trial_to_a_decision(monkeypatch, tmp_path):
    found = example("cost_effectiveness", monkeypatch)
    assert found["drawn"].shape == (1000, 2)
    assert found["acceptable"][0] < 0.1 < 0.9 < found["acceptable"][-1]
    assert (tmp_path / "cost_effectiveness.png").exists()


def test_the_papers_analysis(monkeypatch, tmp_path):
    fits = example("ageing_study", monkeypatch)["fits"]
    assert [fit.model.k_free for fit in fits.values()] == [10, 15, 22, 22, 22, 22, 38, 30]
    assert fits["one spline"].aic < fits["+ covariates"].aic - 10
    assert len(list(tmp_path.glob("ageing_*.png"))) == 6


def public_objects():
    for module in (
        statsmodels_msm,
        statsmodels_msm.datasets,
        statsmodels_msm.graphics,
        statsmodels_msm.reshape,
    ):
        yield from (getattr(module, name) for name in module.__all__)


def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for thing in public_objects():
        for test in [] if inspect.ismodule(thing) else finder.find(thing):
            runner.run(test)
    assert runner.tries > 5
    assert runner.failures == 0


def test_the_reference_lists_every_public_name():
    text = (pages.ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [thing.__name__.split(".")[-1] for thing in public_objects()]
    assert [name for name in names if f"`{name}" not in text] == []
