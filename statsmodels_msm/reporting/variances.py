"""Random effects, and their standard deviations."""

import numpy as np
import pandas as pd

from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.output import FitOutput, Variance
from statsmodels_msm.inference.wald import critical_value
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.specification import Specification


def random_effects(spec: Specification, fit: FitOutput) -> pd.DataFrame:
    """Tabulate the effect of each level."""
    design, rows = spec.design, []
    for term in design.random_terms:
        levels = getattr(design.basis(term), "levels", ())
        rows += [(design.label(term), *pair) for pair in zip(levels, term.params, strict=True)]
    table = pd.DataFrame(rows, columns=["term", "level", "param"]).set_index(["term", "level"])
    params = table.pop("param").to_numpy(dtype=int)
    return table.assign(estimate=fit.params[params], se=fit.errors[params])


def variance_components(spec: Specification, fit: FitOutput, alpha: float) -> pd.DataFrame:
    """Tabulate each term's standard deviation, with its interval."""
    reach, design, rows = critical_value(alpha, None), spec.design, {}
    if not spec.variances:
        raise SpecificationError("This fit has no random() term, and so no variance component.")
    for j, variance in zip(spec.variances, fit.smoothing.variances, strict=True):
        sd = fit.smoothing.lambdas[j] ** -0.5
        for at in spec.parameters.smooths[spec.penalties[j].smooth].terms:
            rows[at] = (sd, *_limits(sd, variance, reach))
    names = pd.Index([design.label(design.terms[at]) for at in sorted(rows)], name="term")
    return pd.DataFrame([rows[at] for at in sorted(rows)], names, ["sd", "lower", "upper"])


def _limits(sd: float, variance: Variance, reach: float) -> Floats:
    """Return a Wald interval for log sd or, if that is ill determined, a profile interval."""
    if not len(variance.profile):
        return sd * np.exp(reach * variance.log_error * np.array([-1, 1]))
    values, rises = variance.profile.T
    roots = np.maximum.accumulate(np.sign(values - sd) * np.sqrt(np.maximum(rises, 0)))
    return np.asarray(np.interp([-reach, reach], roots, values, left=0, right=np.inf))
