"""What a summary says of a survey's design."""

from collections.abc import Iterator

import numpy as np

from statsmodels_msm._messages import counted, shown
from statsmodels_msm.fitting.output import DesignErrors, FitOutput
from statsmodels_msm.specification.specification import Specification

_LONELY = {"centre": "is compared with the mean of all units", "certain": "adds no variance"}


def overview(design: DesignErrors) -> dict[str, str]:
    """Return the lines for its head."""
    drawn = {"Strata, units": f"{design.strata:,}, {design.units:,}"}
    if design.replicates:
        drawn = {"Replicates": f"{design.replicates:,}"}
    return drawn | {"Design df": f"{design.df:,}", "Mean design effect": f"{design.effect:.2f}"}


def design_notes(spec: Specification, fit: FitOutput) -> Iterator[str]:
    """Yield the sentences for its foot."""
    survey = spec.roles.survey
    census = spec.roles.census
    if survey is None or census is None:
        return
    yield (
        "Weights are a survey's, scaled to a mean of 1. A design effect (deff) is the variance "
        "under the design, over that for as many independent subjects."
    )
    if survey.subset is not None:
        yield (
            f"The fit is to the subset {shown(survey.subset)}. The degrees of freedom are those of "
            "the whole design."
        )
    if lonely := int(np.sum(census.sizes == 1)):
        yield f"Each lonely unit ({counted(lonely, 'unit')} in all) {_LONELY[survey.lonely]}."
    if fit.edf > census.df:
        yield (
            "There are more parameters than the design has degrees of freedom. Each error is "
            f"valid, but no more than {census.df} can be tested together."
        )
    if set(fit.smoothing.chosen_by) - {"fixed"}:
        yield (
            "Lambdas were chosen with the weights divided by the mean design effect, and are given "
            "for weights of mean 1. Errors allow for the bias of smoothing."
        )
