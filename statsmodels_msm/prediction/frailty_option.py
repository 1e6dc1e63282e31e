"""`frailty=`: which distribution of z a prediction is for, and what it says of that."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from statsmodels_msm._messages import shown
from statsmodels_msm.data.table import Table
from statsmodels_msm.diagnosis.sample import SampleSummary
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.likelihood.level_scores import level_scores
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.frailty import FrailtyLaw, PosteriorFrailty, even_nodes
from statsmodels_msm.prediction.options import Settings
from statsmodels_msm.prediction.profiles import Profiles
from statsmodels_msm.specification.design_frailty import FRAILTY
from statsmodels_msm.specification.labels import positions
from statsmodels_msm.specification.specification import Specification

_FURTHEST = 10  # standard deviations: nobody has such a z
_SELECTED = "and survivors are selected"


def with_frailty(
    spec: Specification,
    settings: Settings,
    profiles: Profiles,
    table: Table,
    problem: Callable[[], PanelProblem],
    params: Floats,
) -> Profiles:
    """Give the profiles in `table` their z, or its distribution, if the model has one."""
    given = settings.frailty
    design = spec.design
    if given is None:
        return replace(profiles, frailty=FrailtyLaw(design)) if design.frailty else profiles
    if not design.frailty:
        raise SpecificationError(
            "`frailty` would do nothing, as this model has no frailty() term. Leave it out."
        )
    if isinstance(given, str) and given == "posterior":
        if settings.average:
            raise SpecificationError(
                'With frailty="posterior" each row has its own distribution of z. Leave out '
                "`average`, and take the mean of the rows' values or `draws`."
            )
        refusal = SpecificationError(
            'With hidden states, frailty="posterior" would miss that the rows which tell of z tell '
            "of the present state too. Give a value from `frailties` instead."
        )
        spec.require_known_states(refusal)
        table.column(design.frailty.group, '`exog`, for frailty="posterior"')
        levels = _fitted_levels(table, design.frailty.group, problem().units)
        found = level_scores(problem(), params, levels, even_nodes(params[None, design.loadings]))
        return replace(profiles, frailty=PosteriorFrailty(design, params, *found))
    if isinstance(given, bool) or not isinstance(given, Real) or not abs(given) <= _FURTHEST:
        raise SpecificationError(
            '`frailty` is one value of a standard normal z, such as 1, or "posterior"; got '
            f"{shown(given)}. Leave it out for a marginal prediction."
        )
    z = np.full(profiles.count, float(given))
    return replace(profiles, columns=profiles.columns | {FRAILTY: z})


def _fitted_levels(table: Table, group: str, known: pd.Index) -> Ints:
    levels = np.array(positions(list(table.frame[group]), list(known)))
    table.refuse(
        levels < 0,
        f'With frailty="posterior", each {shown(group)} in `exog` must be one of `frailties`.',
        "For a level with no history, leave out `frailty`: the prediction is then marginal.",
        [group],
    )
    return levels


def refuse_chaining(spec: Specification, settings: Settings) -> None:
    """Refuse to start from predicted shares, which do not say how frail each state's are."""
    given = settings.initial
    if not spec.design.frailty or isinstance(settings.frailty, Real):
        return
    if isinstance(given, Estimate) and any(_SELECTED in note for note in given._values.notes):
        raise SpecificationError(
            "`initial` holds predicted shares, but not the frailties of those in each state, who "
            "have been selected. Predict from the first start in one call, as life_table() and "
            "prevalence() do with `since`; or give both predictions one value as `frailty`."
        )


def notes(spec: Specification, settings: Settings, since: float) -> list[str]:
    """Say what z is taken to be. A cohort has been followed `since` some time."""
    frailty = spec.design.frailty
    given = settings.frailty
    if not frailty:
        return []
    if isinstance(given, Real):
        return [f"The values are for a frailty of z = {given:g}."]
    when = "the start" if np.isinf(since) else f"{spec.design.time} = {since:.4g}"
    if given is None:
        return [f"The values are marginal: z is standard normal at {when}, {_SELECTED}."]
    return [f"At {when}, z is as the fitted rows of each {frailty.group} leave it, {_SELECTED}."]


def doubts_of_origin(
    spec: Specification, sample: SampleSummary | None, since: float | None
) -> list[str]:
    """Say so if a cohort whose start we chose is more selected than the fit's late entrants."""
    if since == -np.inf:
        raise SpecificationError(
            "With a frailty there is no long run, as survivors are ever more selected. Give a "
            "`time`, or one value as `frailty`."
        )
    if since is not None or sample is None or sample.one_first_time:
        return []
    return [
        f"This cohort's z is standard normal at {spec.design.time} = {spec.span[0]:.4g}, but the "
        "fit takes it to be so at each subject's own first row. Later on, the cohort is more "
        "selected than those who entered then. To choose, give `frailty`; or `since`, in "
        "prevalence() and life_table()."
    ]
