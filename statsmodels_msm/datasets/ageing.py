"""A simulated cohort like that of Machado and van den Hout's study of word recall."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_msm._messages import require_count
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.prediction.uncertainty import random_generator
from statsmodels_msm.simulation.planning import simulate
from statsmodels_msm.specification.limits import LIMITS

_REFERENCE_TIME = 11
# From the paper: the rate for an educated man at t = 11, then the effects of t, sex and
# education. It prints no slope for 2->3, which here is that of 1->2.
_PUBLISHED = {
    "1->2": (0.745, 0.030, 0.552, -0.281),
    "1->5": (0.0074, 0.042, 0.477, 0.0),
    "2->1": (0.261, -0.031, 0.0, 0.0),
    "2->3": (0.339, 0.030, 0.178, -0.836),
    "2->5": (0.0098, 0.042, 0.477, 0.0),
    "3->2": (0.525, -0.031, 0.0, 0.0),
    "3->4": (0.106, 0.0, 0.141, -0.445),
    "3->5": (0.0177, 0.042, 0.477, 0.0),
    "4->3": (0.660, -0.031, 0.0, 0.0),
    "4->5": (0.0295, 0.042, 0.477, 0.0),
}
_WAVES = 6


def _log_hazard(transition: str, t: Any, sex: Any, educ: Any) -> Floats:
    rate, slope, of_sex, of_educ = _PUBLISHED[transition]
    log_hazard = np.log(rate) + slope * (t - _REFERENCE_TIME)
    log_hazard = log_hazard + of_sex * (sex - 1) + of_educ * (educ - 1)
    if transition == "3->4":  # our own curve: a fivefold rise, steepest at age 74
        rise = special.expit((t - 25) / 3) - special.expit((_REFERENCE_TIME - 25) / 3)
        log_hazard += 1.7 * rise
    return np.asarray(log_hazard)


def ageing_hazards(t: Any, sex: int, educ: int) -> pd.DataFrame:
    """Return the true hazards of the simulated cohort of `load_ageing`.

    Parameters
    ----------
    t : float or array_like
        Age less 49.
    sex, educ : {0, 1}
        1 for a man, and for ten or more years of education.

    Returns
    -------
    DataFrame
        Hazards per year, with a row for each time and a column for each transition.
    """
    times = np.atleast_1d(np.asarray(t, dtype=float))
    hazards = {name: np.exp(_log_hazard(name, times, sex, educ)) for name in _PUBLISHED}
    return pd.DataFrame(hazards, index=pd.Index(times, name="t"))


def load_ageing(n: int = 1000, rng: Any = 0) -> pd.DataFrame:
    """Simulate a cohort like the English Longitudinal Study of Ageing (ELSA).

    No row is a real person's. The hazards are the published estimates of Machado and
    van den Hout, with an S-shaped one from state 3 to 4; see `ageing_hazards`. Ages,
    first states, visits and drop-out are this package's own choices.

    Parameters
    ----------
    n : int
        The number of subjects.
    rng : int or Generator
        The seed.

    Returns
    -------
    DataFrame
        ``id``; ``t``, age less 49; ``state``; ``sex`` (1 for a man); and ``educ`` (1 for
        ten or more years). States 1 to 4 are 7-10, 5-6, 2-4 and 0-1 words recalled, at
        visits about two years apart. State 5 is death, at its exact time.
    """
    require_count(n, 1, "n", LIMITS["simulated subjects"])
    generator = random_generator(rng)
    entry = 1 + 39 * generator.beta(1.4, 1.4, n)
    gaps = generator.uniform(1.6, 2.4, (n, _WAVES - 1))
    visits = np.column_stack([entry, entry[:, None] + gaps.cumsum(axis=1)])
    visits[np.arange(_WAVES) > generator.geometric(0.12, n)[:, None]] = np.nan
    exog = {"sex": generator.binomial(1, 0.456, n), "educ": generator.binomial(1, 0.442, n)}
    frailness = generator.logistic(0.06 * entry - 0.7 * exog["educ"])
    formulas = {name: f"0 + _log_hazard('{name}', t, sex, educ)" for name in _PUBLISHED}
    first = 1 + np.digitize(frailness, [-1.3, 0.6, 2.9])
    plan: dict[str, Any] = {"visits": visits, "exog": exog, "initial": first}
    return simulate(formulas, np.ones(len(formulas)), death=5, time="t", rng=generator, **plan)
