"""The options of a prediction show in its signature and docstring, as they really are."""

import doctest
import inspect
import re
from dataclasses import fields

import pytest

from statsmodels_msm import graphics
from statsmodels_msm.prediction.methods import PredictionMethods
from statsmodels_msm.prediction.options import Options, Settings
from tests import studies

NAMES = [name for name in vars(PredictionMethods) if not name.startswith("_")]


@pytest.fixture(scope="module")
def results():
    return studies.model(studies.illness(80), transitions=studies.MOVES).fit()


def test_the_type_checker_sees_the_same_options():
    checked = {name: kind.__forward_arg__ for name, kind in Options.__annotations__.items()}
    assert checked == {one.name: one.type for one in fields(Settings)}


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_is_typed_and_described(results, name):
    method = getattr(results, name)
    parameters = inspect.signature(method).parameters
    assert re.findall(r"^(\w+) : ", inspect.getdoc(method), re.MULTILINE) == list(parameters)
    assert not {one.annotation for one in parameters.values()} & {"Any", inspect.Parameter.empty}


@pytest.mark.parametrize("name", graphics.__all__)
def test_so_is_every_argument_of_a_figure(name):
    plot = getattr(graphics, name)
    described = re.findall(r"^(\w+) : ", inspect.getdoc(plot), re.MULTILINE)
    assert described == list(inspect.signature(plot).parameters)


def test_the_defaults_shown_are_those_used(results):
    call = inspect.signature(results.survival).bind(0, 2)
    call.apply_defaults()
    assert call.kwargs["draws"] == 1000
    assert repr(results.survival(*call.args, **call.kwargs)) == repr(results.survival(0, 2))
    with pytest.raises(TypeError, match="Did you mean 'draws'"):
        results.survival(0, 2, draw=0)


def test_the_examples():
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(PredictionMethods):
        runner.run(test)
    assert runner.tries >= 20
    assert runner.failures == 0
