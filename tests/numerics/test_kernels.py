"""Likelihood and gradient of single intervals, against expm, closed forms and 60 digits."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from statsmodels_msm.numerics import flows
from tests import oracle, studies

pytestmark = pytest.mark.usefixtures("each_kernel")


def exact(rates, size, start, end, death):
    """Return the log-likelihood of a unit interval, and its gradient by log rate."""

    def loglike(logs):
        q = mpmath.zeros(size)
        for name, value in zip(rates, logs, strict=True):
            r, s = (int(part) - 1 for part in name.split("->"))
            q[r, s] += mpmath.exp(value)
            q[r, r] -= mpmath.exp(value)
        p = mpmath.expm(q)
        return mpmath.log((p * q if end == death else p)[start - 1, end - 1])

    with mpmath.workdps(60):
        logs, step = [mpmath.log(rate) for rate in rates.values()], mpmath.mpf(10) ** -20
        here = loglike(logs)
        moved = ([x + step * (i == j) for j, x in enumerate(logs)] for i in range(len(logs)))
        return float(here), [float((loglike(other) - here) / step) for other in moved]


def ours(rates, start, end, death=None):
    data = studies.histories([(0, start), (1, end)])
    model = studies.model(data, transitions=list(rates), death=death)
    params = np.log(list(rates.values()))
    return model.loglike(params), model.score(params)


def ring(*rates):
    return {f"{r}->{r % len(rates) + 1}": rate for r, rate in enumerate(rates, 1)}


def chain(*rates):
    return {f"{r}->{r + 1}": rate for r, rate in enumerate(rates, 1)}


@pytest.mark.parametrize(
    ("rates", "start", "end", "death"),
    [
        (chain(2.0, 2.0, 2.0), 1, 3, None),  # defective
        (chain(90.0, 90.0, 90.0, 0.1), 1, 4, None),  # defective and stiff
        (chain(300.0, 300.0 + 1e-6, 1.0), 1, 2, None),
        (ring(3.0, 3.0, 3.0), 1, 3, None),  # complex eigenvalues
        (ring(60.0, 70.0, 80.0, 55.0), 1, 3, None),
        (ring(1e6, 1e-10, 1e6), 1, 1, None),
        (ring(1e6, 3e5), 1, 2, None),
        (chain(1e6, 1e-10), 1, 3, 3),
        (chain(1e-10, 1e6), 1, 3, 3),
        (chain(1e-10, 1e6, 1e-10), 1, 2, None),
        ({**ring(1e5, 2e5), "2->3": 1e-8}, 1, 3, 3),
        ({**ring(1000.0, 1e-3), "2->3": 460.0}, 1, 1, None),  # near 1e-200
        ({**chain(1.0, 1.0, 1.0), "1->4": 1e-10}, 1, 4, None),
    ],
)
def test_hard_generators(rates, start, end, death):
    size = max(int(state) for name in rates for state in name.split("->"))
    wanted, found = exact(rates, size, start, end, death), ours(rates, start, end, death)
    assert found[0] == pytest.approx(wanted[0], rel=1e-9, abs=1e-9)
    assert found[1] == pytest.approx(wanted[1], rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("rate", [1e-10, 1.0, 460.0, 1e6])
def test_staying_never_underflows(rate):
    loglike, score = ours(chain(rate, 1.0), 1, 1)
    assert loglike == pytest.approx(-rate, rel=1e-12)
    assert score == pytest.approx([-rate, 0], rel=1e-12)


def test_twenty_rare_moves_in_one_interval():
    loglike, score = ours(chain(*[1e-9] * 20), 1, 21)
    assert loglike == pytest.approx(20 * np.log(1e-9) - np.log(np.arange(1, 21)).sum(), abs=1e-8)
    assert score == pytest.approx(np.ones(20))


def test_an_instant_death_gains_no_likelihood_from_being_faster():
    slow, fast = (ours(chain(0.5, rate), 1, 3, death=3)[0] for rate in (1e7, 1e40))
    assert fast == pytest.approx(slow, abs=1e-6)
    assert fast == pytest.approx(np.log(0.5) - 0.5, abs=1e-6)


@given(st.integers(2, 6), st.integers(0, 2**32), st.sampled_from([(-3, 1), (-6, 3), (2, 6)]))
def test_random_graphs(size, seed, log_range):
    rng = np.random.default_rng(seed)
    pairs = [(r, s) for r in range(1, size + 1) for s in range(1, size + 1) if r != s]
    names = [f"{r}->{s}" for r, s in pairs if s == r + 1 or rng.random() < 0.4]
    params = rng.uniform(*log_range, len(names))
    q = oracle.generator(dict(zip(names, np.exp(params), strict=True)), size)
    subjects = []
    for length in rng.uniform(0.1, 2, 12):
        start = rng.choice(np.flatnonzero(np.diag(q)))
        p = oracle.held()(lambda t: q, 0, length)[0][start]
        subjects.append([(0, start + 1), (length, rng.choice(np.flatnonzero(p > 1e-4)) + 1)])
    data = studies.histories(*subjects)
    model = studies.model(data, transitions=names, death=None)
    assert model.loglikeobs(params) == pytest.approx(
        oracle.loglikeobs(data, lambda *_: q), abs=1e-8
    )
    assert model.score_obs(params) == pytest.approx(
        oracle.differences(model.loglikeobs, params, 1e-4), rel=1e-5, abs=1e-6
    )


@pytest.mark.filterwarnings("ignore:Column 't' holds 10000")
def test_pieces_of_every_length_in_one_block():
    rng = np.random.default_rng(0)
    lengths = np.append(rng.uniform(0.1, 1, 800), [5, 12, 30, 200, 1e4, 1e5])
    data = studies.histories(*([(0, 1), (length, rng.integers(1, 4))] for length in lengths))
    rates = ring(0.7, 1.3, 0.4)
    model, params = (
        studies.model(data, transitions=list(rates), death=None),
        np.log([0.7, 1.3, 0.4]),
    )
    wanted = oracle.loglikeobs(data, lambda *_: oracle.generator(rates, 3))
    assert model.loglikeobs(params) == pytest.approx(wanted, abs=1e-9)
    assert model.score_obs(params) == pytest.approx(
        oracle.differences(model.loglikeobs, params, 1e-4), abs=1e-5
    )


@given(st.integers(0, 2**32), st.floats(-6, 5))
def test_flow_exponentials(seed, log10_scale):
    rates = np.random.default_rng(seed).random(4) * 10**log10_scale
    q = oracle.generator(dict(zip(studies.MOVES, rates, strict=True)), 3)
    found = flows.exponential(q[:2, :, None].copy())[..., 0] + np.eye(3)[:2]
    assert found == pytest.approx(oracle.held()(lambda t: q, 0, 1)[0][:2], abs=1e-9)
