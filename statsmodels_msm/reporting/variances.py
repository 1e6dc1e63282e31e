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
    design = spec.design
    rows = []
    for term in design.random_terms:
        levels = getattr(design.basis(term), "levels", ())
        rows += [(design.label(term), *pair) for pair in zip(levels, term.params, strict=True)]
    table = pd.DataFrame(rows, columns=["term", "level", "param"]).set_index(["term", "level"])
    params = table.pop("param").to_numpy(dtype=int)
    return table.assign(estimate=fit.params[params], se=fit.errors[params])


def standard_deviations(spec: Specification, fit: FitOutput, alpha: float) -> dict[int, Floats]:
    """Return each standard deviation and its limits, by the position of its lambda."""
    reach = critical_value(alpha, None)
    found = {}
    for at, variance in zip(spec.variances, fit.smoothing.variances, strict=True):
        sd = fit.smoothing.lambdas[at] ** -0.5
        found[at] = np.append(sd, _limits(sd, variance, reach))
    return found


def variance_components(spec: Specification, fit: FitOutput, alpha: float) -> pd.DataFrame:
    """Tabulate those by term."""
    rows = {
        term: sds
        for at, sds in standard_deviations(spec, fit, alpha).items()
        for term in spec.terms_of(spec.penalties[at].smooth)
    }
    if not rows:
        raise SpecificationError("This fit has no random() term, and so no variance component.")
    terms = spec.design.random_terms
    names = pd.Index(map(spec.design.label, terms), name="term")
    return pd.DataFrame([rows[term] for term in terms], names, ["sd", "lower", "upper"])


def _limits(sd: float, variance: Variance, reach: float) -> Floats:
    """Return a Wald interval for log sd or, if that is ill determined, a profile interval."""
    if not len(variance.profile):
        return sd * np.exp(reach * variance.log_error * np.array([-1, 1]))
    values, rises = variance.profile.T
    roots = np.maximum.accumulate(np.sign(values - sd) * np.sqrt(np.maximum(rises, 0)))
    return np.asarray(np.interp([-reach, reach], roots, values, left=0, right=np.inf))
