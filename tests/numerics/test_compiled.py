"""The compiled kernel: its choice, its checks of arguments, and its answer to Ctrl-C."""

import _thread
import dataclasses
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

from statsmodels_msm import show_versions, simulate
from statsmodels_msm.numerics import compiled, flows, likelihood
from statsmodels_msm.numerics.blocks import Outputs
from statsmodels_msm.numerics.threads import check_stop, ordered_map
from statsmodels_msm.numerics.uniformisation import REACH
from tests import studies
from tests.hidden import studies as hidden

BUILT = compiled.available()[:-1]
needs_kernel = pytest.mark.skipif(not BUILT, reason="the kernel is not built")


def test_show_versions_names_the_kernel(each_kernel, capsys):
    show_versions()
    rows = dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines())
    assert rows["numpy"] == np.__version__
    assert rows["kernel"].startswith("numpy" if each_kernel == "numpy" else "compiled")
    assert each_kernel in rows["kernel"]


def test_an_unknown_kernel_is_refused(fitted, monkeypatch):
    monkeypatch.setenv("STATSMODELS_MSM_KERNEL", "nunpy")
    with pytest.raises(ValueError, match=r"STATSMODELS_MSM_KERNEL.*choose from.*numpy"):
        fitted.model.fit()


@pytest.fixture(scope="module")
def block():
    return studies.model(studies.illness(30), grid="continuous")._problem.coarsest.blocks[0]


def run(block, kernel=None, check=check_stop, size=None, **outputs):
    out = Outputs(np.empty(len(block.chains)), **outputs)
    coefficients, weights = np.full(size or len(block.cells), -0.3), np.ones(len(block.chains))
    compiled.extension().chains(kernel or BUILT[0], block, coefficients, weights, REACH, out, check)
    return out


def last_set(values, value):
    return np.append(values[:-1], value).astype(values.dtype)


SPOILT = {
    "design": [lambda a: a[:, :-1].copy(), lambda a: a[0], lambda a: a.astype(np.float32)],
    "log_width": [lambda a: a[:-1], lambda a: a[::-1], lambda a: None, lambda a: a.astype(">f8")],
    "source": [lambda a: a + 5, lambda a: a.astype(np.int64), lambda a: a[:-1]],
    "target": [lambda a: a + 5, lambda a: a - 1],
    "transition": [lambda a: a + 1, lambda a: a[::-1].copy()],
    "column": [lambda a: last_set(a, 99)],
    "start": [lambda a: last_set(a, 2), lambda a: a[:-1]],
    "kind": [lambda a: last_set(a, 99), lambda a: last_set(a, -1), lambda a: a[:0]],
    "event": [lambda a: last_set(a, 10**6), lambda a: last_set(a, -2)],
    "offsets": [lambda a: a[:-1], lambda a: a[1:], lambda a: last_set(a, 10**6), lambda a: a[:1]],
    "stages": [lambda _: 3, lambda _: 0, lambda _: "2"],
    "masks": [lambda masks: masks._replace(kept=masks.kept[:1]), lambda _: None],
}


@needs_kernel
@pytest.mark.parametrize("name", SPOILT)
def test_a_spoilt_block_is_refused(block, name):
    assert np.isfinite(run(block).loglike).all()
    for spoil in SPOILT[name]:
        with pytest.raises((ValueError, TypeError, AttributeError)):
            run(dataclasses.replace(block, **{name: spoil(getattr(block, name))}))


@needs_kernel
def test_other_spoilt_arguments_are_refused(block):
    size = len(block.cells)
    frozen = np.zeros(size)
    frozen.flags.writeable = False
    for arguments in (
        {"kernel": "sse9"},
        {"size": size + 1},
        {"score": np.zeros(size - 1)},
        {"score": frozen},
        {"information": np.zeros((size, size))},
        {"future": np.zeros((1, len(block.kind)))},
    ):
        with pytest.raises(ValueError, match=r"Kernel argument|read-only"):
            run(block, **arguments)


@needs_kernel
def test_a_spoilt_passage_is_refused():
    zero = np.zeros(1, dtype=np.int32)
    steps = np.ones((1, 1, 2)), np.zeros((1, 2)), np.array([0, 2], dtype=np.int32)
    passage = flows.Passage(zero, zero, zero, *steps, np.zeros((1, 1), dtype=bool))
    pattern, params, result = np.array([[[-1.0, 0]]]), np.zeros((1, 1)), np.empty((1, 1, 1, 1, 1))

    def integrate(passage=passage, pattern=pattern, params=params, result=result):
        compiled.extension().flows(BUILT[0], passage, pattern, params, result, check_stop)

    integrate()
    assert result.item() == pytest.approx(np.expm1(-2))
    for change in (
        {"passage": dataclasses.replace(passage, bounds=steps[2] + 1)},
        {"passage": dataclasses.replace(passage, column=zero + 1)},
        {"pattern": np.zeros((1, 1, 3))},
        {"params": np.zeros((2, 1))},
        {"result": np.empty((1, 1, 2, 1, 1))},
    ):
        with pytest.raises(ValueError, match="Kernel argument"):
            integrate(**change)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_wild_coefficients_give_no_likelihood_and_no_crash(block, value, each_kernel):
    size, weights = len(block.cells), np.ones(len(block.chains))
    sums = {"outer": np.zeros((size, size)), "information": np.zeros((size, size))}
    out = Outputs(np.empty(len(weights)), score=np.zeros(size), **sums)
    likelihood.sweep(block, np.full(block.cells.max() + 1, value), weights, out)
    assert not np.isnan(out.loglike).any()
    assert out.loglike.sum() < -1e6


@pytest.fixture(scope="module")
def heavy():
    """Return a block whose information takes many of the kernel's polls."""
    moves = [f"{r}->{s}" for r in range(1, 9) for s in range(1, 9) if abs(r - s) == 1]
    data = simulate(moves, np.zeros(len(moves)), visits=np.arange(4) ** 1.5, n=900, time="t")
    data = data.assign(t=data["t"] * (1e4 + data["id"]))
    return studies.model(data, transitions=moves, death=None)._problem.coarsest.blocks[0]


def information_of(block, **arguments):
    size = len(block.cells)
    sums = {"outer": np.zeros((size, size)), "information": np.zeros((size, size))}
    return run(block, score=np.zeros(size), **sums, **arguments)


@needs_kernel
def test_ctrl_c_ends_a_pass_inside_the_kernel(heavy):
    polls = []
    information_of(heavy, check=lambda: polls.append(1))
    assert len(polls) > 3
    presses = []
    with pytest.raises(KeyboardInterrupt):
        information_of(heavy, check=lambda: presses.append(1) or _thread.interrupt_main())
    assert len(presses) == 1


@needs_kernel
def test_a_worker_leaves_the_kernel_when_its_caller_has_gone(heavy, monkeypatch):
    monkeypatch.setenv("STATSMODELS_MSM_THREADS", "2")
    inside, ended = threading.Event(), []

    def work(item):
        if not item:
            inside.wait(60)
            raise KeyboardInterrupt
        try:
            for _ in range(1000):
                information_of(heavy, check=lambda: inside.set() or check_stop())
        except CancelledError:
            ended.append(item)

    with pytest.raises(KeyboardInterrupt):
        list(ordered_map(work, [0, 1]))
    assert ended == [1]


@pytest.mark.parametrize("kernel", BUILT)
@pytest.mark.parametrize("step", [None, 0.5])
@pytest.mark.filterwarnings("ignore:.x. = .* is far outside the data")  # as stiff rates need
def test_predictions_agree_with_numpy(smooth, kernel, step, monkeypatch):
    exog = {"x": np.linspace(-2, 9, 11), "sex": np.arange(11) % 2}
    options = {"exog": exog, "draws": 13, "step": step, "path": {"t": [3.3], "sex": [1]}}
    found = []
    for name in (kernel, "numpy"):
        monkeypatch.setenv("STATSMODELS_MSM_KERNEL", name)
        estimates = [
            smooth.transition_probabilities(1, [1, 2, 8], **options),
            smooth.life_expectancy(1, 8, discount=0.03, **options),
            smooth.first_passage(1, 8, which="time", **options),
        ]
        found.append(np.concatenate([e.summary_frame()[["estimate", "se"]] for e in estimates]))
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-9)


@needs_kernel
def test_a_spoilt_emission_is_refused():
    block = hidden.model("outcomes")._problem.coarsest.blocks[0]
    records = block.emissions
    emission = records.emission(*records.evaluate(np.zeros(len(block.cells)), 2))[0]
    assert np.isfinite(run(block, emission=emission).loglike).all()
    for name, array in emission._asdict().items():
        spoilt = [array.astype(np.float32), np.ascontiguousarray(array[..., :-1])]
        spoilt += [last_set(array, value) for value in (-2, 10**6) if array.dtype.kind == "i"]
        for one in spoilt:
            with pytest.raises(ValueError, match="Kernel argument"):
                run(block, emission=emission._replace(**{name: one}))


@needs_kernel
def test_a_build_of_another_revision_is_not_used(monkeypatch):
    monkeypatch.setattr(compiled, "_REVISION", 0)
    assert compiled.extension.__wrapped__() is None
