"""Ask the package for each prediction, and hold its values and errors to the truth."""

import warnings
from contextlib import contextmanager
from itertools import product

import numpy as np
import pandas as pd

from statsmodels_msm import PredictionWarning
from tests.truth.quantities import DISCOUNT, SHARE_DEAD, Request, Truth

# The manual's accuracy is 1e-6 in each step, and about 1e-4 over random effects.
TOLERANCE = 2e-5
TOLERANCE_OVER_EFFECTS = 3e-4
_DIFFERENCE = 1e-5


def between(method, quantity=None, **arguments):
    """Ask from `start` to `end`. An argument may be a function of the request."""

    def ask(request, truth, how):
        given = {k: v(request) if callable(v) else v for k, v in arguments.items()}
        given |= request.options(how, request.start)
        found = getattr(request.study.results, method)(request.start, request.end, **given)
        return found, getattr(truth, quantity or method)()

    ask.__name__ = quantity or method
    return ask


life_expectancy = between("life_expectancy", discount=DISCOUNT, utilities=lambda r: r.utilities)
first_passage = between("first_passage", to=lambda r: r.targets)
passage_time = between("first_passage", "passage_time", to=lambda r: r.targets, which="time")
survival_quantile = between("survival_quantile", q=SHARE_DEAD)


def intensities(request, truth, how):
    found = request.study.results.intensities(
        request.ages[0], **request.options(how, request.start)
    )
    return found, truth.intensities()


def of_records(method, applies):
    """Ask what is seen of hidden states, for the studies to which it applies."""

    def ask(request, truth, how):
        if not applies(request.study.arguments):
            return None
        found = getattr(request.study.results, method)(**request.averaging(), **how)
        return found, getattr(truth, method)()

    ask.__name__ = method
    return ask


@contextmanager
def warning_as_due(cohort):
    """Require the warning that the start matters when it does matter, and only then."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PredictionWarning)
        yield
    assert caught or not cohort.must_warn, "the start matters, and nothing warns"
    assert cohort.may_warn or not caught, f"a false warning: {caught[0].message}"


def _prevalence(request, truth, cohort, given):
    with warning_as_due(cohort):
        return request.study.results.prevalence(request.ages, **given), truth.prevalence(cohort)


def _life_table(request, truth, cohort, given):
    given |= {"discount": DISCOUNT, "utilities": request.utilities}
    with warning_as_due(cohort):
        found = request.study.results.life_table(request.ages, request.end, **given)
    return found, truth.life_table(cohort)


def prevalence_by_default(request, truth, how):
    return _prevalence(request, truth, truth.cohort_by_default, request.options(how))


def prevalence_since(request, truth, how):
    given = request.options(how, request.since) | {"since": request.since}
    return _prevalence(request, truth, truth.cohort_since, given)


def life_table_at_each_age(request, truth, how):
    return _life_table(request, truth, truth.cohort_at_each_age, request.options(how, request.ages))


def life_table_since(request, truth, how):
    given = request.options(how, request.since) | {"since": request.since}
    return _life_table(request, truth, truth.cohort_since, given)


def life_table_by_age(request, truth, how):
    given = request.options(how) | {"initial": request.by_age.iloc[::-1, ::-1]}
    return _life_table(request, truth, truth.cohort_by_age, given)


def agree(request, estimate, column, values, wanted, **tolerances):
    """Compare by label. A value that does not exist is NaN, or has no row."""
    profiles = ["average"] if request.case.average else request.exog.index
    true = dict(zip(product(profiles, wanted.rows, wanted.columns), values.ravel(), strict=True))
    frame = estimate.summary_frame()
    labels = zip(frame["profile"], frame[wanted.by], frame["to"], strict=True)
    found = dict(zip(labels, frame[column], strict=True))
    assert len(found) == len(frame), "two values have the same labels"
    assert found.keys() <= true.keys(), "a value has unexpected labels"
    wrong = [
        f"{key}: {found.get(key)}, for {value}"
        for key, value in true.items()
        if not np.isclose(found.get(key, np.nan), value, equal_nan=True, **tolerances)
    ]
    assert not wrong, "\n".join([f"{len(wrong)} of {len(true)} values of {column}:", *wrong[:4]])


def check_values(ask, request):
    answer = ask(request, request.truth, {"draws": 0})
    if answer is None:
        return
    estimate, wanted = answer
    tolerance = (
        TOLERANCE_OVER_EFFECTS if request.case.average and request.case.random else TOLERANCE
    )
    agree(request, estimate, "estimate", wanted.values[0], wanted, rtol=tolerance, atol=tolerance)


def check_errors(ask, request):
    """Delta errors are those of the truth's finite differences, by parameter name."""
    results = request.study.results
    used = tuple(f"[{centre}]" for centre in request.exog["centre"])
    names = [name for name in results.params.index if "random(" not in name or name.endswith(used)]
    steps = np.vstack([np.zeros(len(names)), _DIFFERENCE * np.eye(len(names))])
    params = pd.DataFrame(results.params[names].to_numpy() + steps, columns=names)
    answer = ask(request, Truth(request, params), {"method": "delta"})
    if answer is None:
        return
    estimate, wanted = answer
    slopes = (wanted.values[1:] - wanted.values[0]) / _DIFFERENCE
    covariance = results.cov_params().loc[names, names].to_numpy()
    errors = np.sqrt(np.einsum("i...,ij,j...->...", slopes, covariance, slopes).clip(min=0))
    agree(request, estimate, "se", errors, wanted, rtol=5e-3, atol=1e-5)


def is_certain(estimate, value):
    """Require an interval of no width, as is due to what holds for any parameters."""
    limits = estimate.summary_frame()[["estimate", "lower", "upper"]]
    wrong = limits[~np.isclose(limits, value, rtol=0, atol=1e-3).all(axis=1)]
    assert wrong.empty, f"not {value}:\n{wrong.head(4)}"


def total(estimate, states):
    return sum(estimate.select(to=state) for state in states)


def rows_sum_to_one(study):
    request = Request(study)
    given = request.options({"draws": 8}, request.start)
    p = study.results.transition_probabilities(request.start, request.end, **given)
    is_certain(total(p, study.process.states), 1)
