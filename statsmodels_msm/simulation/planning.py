"""Simulating a study that has no data yet."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from statsmodels_msm._messages import listing, plain_numbers, require_choice, require_count, shown
from statsmodels_msm.data.learning import Request, learn_specification, used_columns
from statsmodels_msm.data.table import Table, as_frame, is_blank
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, first_of_run
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.prediction.options import Exog, Numbers
from statsmodels_msm.prediction.quantities import distribution
from statsmodels_msm.prediction.uncertainty import Seed, random_generator
from statsmodels_msm.simulation.emitter import Emitter
from statsmodels_msm.simulation.observing import simulate_table
from statsmodels_msm.simulation.schedule import SEEN, Visits
from statsmodels_msm.specification.counting import with_dated
from statsmodels_msm.specification.graph import Graph, StatePairs
from statsmodels_msm.specification.limits import require_within
from statsmodels_msm.specification.observation import placeholder_initial
from statsmodels_msm.specification.observation_options import outcome_columns, read_errors
from statsmodels_msm.specification.options import Roles, censoring_codes
from statsmodels_msm.specification.restrictions import read_params
from statsmodels_msm.specification.schemes import SCHEMES
from statsmodels_msm.specification.stay import read_stay
from statsmodels_msm.specification.transitions import read_transitions

_ANY_STATE = "(any living state)"


def simulate(
    transitions: StatePairs,
    params: Mapping[str, float] | Numbers,
    *,
    visits: ArrayLike,
    n: int | None = None,
    exog: Exog = None,
    initial: Hashable | Mapping[Any, float] | ArrayLike = None,
    covariates: str | None = None,
    death: Hashable | Iterable[Hashable] = None,
    observation: Literal["panel", "exact"] = "panel",
    time: str = "time",
    rng: Seed = 0,
    misclassification: StatePairs | None = None,
    true_state: Literal["first"] | None = None,
    outcomes: Mapping[Any, str | Mapping[str, Any]] | None = None,
    censored: Hashable | Mapping[Any, Any] = None,
    phases: Mapping[Any, int] | None = None,
    stay: str | Mapping[str, Hashable] | None = None,
    background: Mapping[str, Any] | None = None,
    dated: str | Iterable[Any] | None = None,
    visit_rates: str | Mapping[Any, str] | Iterable[Hashable] | None = None,
) -> pd.DataFrame:
    """Simulate panel data from a specification, exactly, whatever the hazards.

    Parameters
    ----------
    transitions, covariates, death, misclassification, outcomes, phases, background
        As for `MultiStateMarkov.from_formula`.
    params : dict or Series
        The value of every parameter, by name, on the log-hazard scale. In a dict, offsets may be
        left out.
    visits : array_like
        Rising times of observation, the same for all; or one row for each subject,
        padded with NaN. A subject's first time is their entry.
    n : int, optional
        The number of subjects, if `visits` and `exog` do not give it.
    exog : DataFrame or dict, optional
        Covariates: one row for each subject, or one value for all.
    initial : label, dict or array_like, optional
        The true state at entry; a dict of its probabilities; or each subject's own. By
        default, the first of the states from which the most others can be reached.
    observation : {"panel", "exact"}
        ``"exact"`` records every move as well as the visits.
    time : str
        The name of the time column, as the formulas use it.
    rng : int or Generator
        The seed.
    true_state : "first", optional
        Record each first row without error.
    censored : label or dict, optional
        One code, to write for the states that it stands for, as when only `outcomes` are seen.
    stay : str or dict, optional
        As for `from_formula`, on any graph. The column of the time already spent is in `exog`.
    dated, visit_rates : optional
        As for `from_formula`. Dated moves and prompted visits get rows of their own, between
        `visits`, the last of which ends follow-up.

    Returns
    -------
    DataFrame
        Columns ``id``, the time, ``state`` and the covariates, ready for `from_formula`.
        Where states are hidden, also any outcomes, and ``true_state``. With `dated` or
        `visit_rates`, also ``observation``, the column to name in that argument.

    Examples
    --------
    >>> data = simulate(
    ...     {"well->dead": "gompertz(age)"},
    ...     {"well->dead:Intercept": -10, "well->dead:gompertz(age)": 0.1},
    ...     visits=[60, 65, 70], n=100, death="dead", time="age",
    ... )
    >>> list(data.columns), data["id"].nunique()
    (['id', 'age', 'state'], 100)
    """
    require_choice(observation, ("panel", "exact"), "observation")
    generator = random_generator(rng)
    graph = read_transitions(transitions, [])[0]
    times, profiles = _subjects(visits, n, exog)
    errors = read_errors(graph, misclassification)
    written = ("id", time, "state", *outcome_columns(outcomes))
    if counted := dated is not None or visit_rates is not None:
        written += ("observation",)
    if clash := [name for name in written if name in profiles.columns]:
        raise SpecificationError(f"`exog` must not have a column called {listing(clash)}.")
    subject, visit = np.nonzero(~np.isnan(times))
    first = _initial(graph, initial, len(times), generator)
    # Until they are simulated, rows hold any states and outcomes that the formulas can learn from.
    fallible = [true for true, _ in errors][:1]
    states = pd.Index(graph.states).take(np.resize(fallible or first[subject], len(subject)))
    if censored is not None:
        if len(censoring_codes(censored)) != 1:
            raise SpecificationError(
                "Here `censored` takes one code, to write in every row that it fits."
            )
        states = pd.Index(censoring_codes(censored) * len(subject))
    clock, spent = read_stay(stay, [*written, *profiles.columns])
    code = censored
    if clock is not None and censored is None:  # so that terms learn of every possible stay
        code = _ANY_STATE
        states = pd.Index(graph.states, dtype=object).take(first[subject])
        states = states.where(first_of_run(subject), code)
    frame = pd.DataFrame({"id": subject + 1, time: times[subject, visit], "state": states})
    frame = frame.join(profiles.iloc[subject].reset_index(drop=True))
    for name in outcome_columns(outcomes):
        frame[name] = frame.index % 2

    request = Request(
        transitions,
        covariates,
        death,
        code,
        shared=None,
        constraints=None,
        grid="continuous",
        caller=patsy.EvalEnvironment.capture(1).namespace,
        suspicious=False,
        misclassification=misclassification,
        initial=placeholder_initial(graph.states[first[0]], misclassification, outcomes, censored),
        outcomes=outcomes,
        phases=phases,
        background=background,
        visit_rates=visit_rates,
    )
    roles = Roles("state", time, "id", observation, true_state=true_state, every_covariate=True)
    if clock is not None:
        roles = replace(roles, scheme="panel", stay=clock, stay_first=spent)
    table = Table(frame, "id")
    _require_complete(profiles, table, roles, request)
    spec, panels = learn_specification(Parts([table]), roles, request)
    (panel,) = panels.held
    if clock is not None:
        panel = replace(panel, scheme=np.full_like(panel.scheme, SCHEMES.index(observation)))
    if counted:  # only now, as terms could not learn of a state that the rows cannot reach
        design = replace(spec.design, graph=with_dated(spec.graph, dated, death))
        spec = replace(spec, design=design, roles=replace(spec.roles, scheme="observation"))
    if isinstance(params, Mapping):
        offsets = filter(spec.design.is_offset, spec.design.terms)
        params = {**{spec.design.label(term): 1.0 for term in offsets}, **params}
    values = read_params(params, spec.design.names, "`params`")
    own = Visits.of(panel)
    plan = own if censored is not None else replace(own, code=np.full(len(own.code), SEEN))
    found = simulate_table(Emitter(spec, panel, values), generator, plan, first)
    return found.assign(state=found["state"].infer_objects())


def _require_complete(profiles: pd.DataFrame, table: Table, roles: Roles, request: Request) -> None:
    for name, column in profiles.items():
        gaps = is_blank(column) | column.isin([np.inf, -np.inf]).to_numpy()
        if gaps.any() and name in used_columns(table, roles, request):
            rule = f"Column {shown(name)} of `exog` must not be missing or infinite."
            raise Table(profiles).broken(rule, np.flatnonzero(gaps), "Give each subject a value.")


def _subjects(visits: Any, n: int | None, exog: Any) -> tuple[Floats, pd.DataFrame]:
    """Return a row of times and a row of covariates for each subject."""
    times = plain_numbers(visits, "visits")
    common = exog is None or (
        isinstance(exog, Mapping) and not any(map(is_list_like, exog.values()))
    )
    profiles = pd.DataFrame([dict(exog or {})]) if common else as_frame(exog, "exog")
    if n is not None:
        require_count(n, 1, "n")
    sizes = {n, len(times) if times.ndim == 2 else None, None if common else len(profiles)}
    if len(sizes - {None}) != 1 or times.ndim not in (1, 2):
        raise SpecificationError(
            "Give the number of subjects by `n`, by the rows of `visits` or by the rows of "
            "`exog`; those given must agree."
        )
    count = max(size for size in sizes if size is not None)
    require_within("simulated subjects", count, "Simulate them in parts.")
    require_within("pieces", count * times.shape[-1], "Plan fewer visits, or fewer subjects.")
    times = np.broadcast_to(times, (count, times.shape[-1]))
    latest = np.fmax.accumulate(times, axis=1)
    too_few = (~np.isnan(times)).sum(axis=1) < 2
    if too_few.any() or (times[:, 1:] <= latest[:, :-1]).any() or np.isinf(times).any():
        raise SpecificationError("`visits` needs two or more finite, rising times per subject.")
    return times, profiles.iloc[np.zeros(count, dtype=int)] if common else profiles


def _initial(graph: Graph, given: Any, count: int, rng: np.random.Generator) -> Any:
    living = np.flatnonzero(graph.living)
    if isinstance(given, Mapping):
        return rng.choice(living, size=count, p=distribution(graph, given))
    source = graph.reachable.sum(axis=1).argmax(keepdims=True)
    states = source if given is None else np.array(graph.find_states(given, "`initial`"))
    if len(states) not in (1, count) or not graph.living[states].all():
        raise SpecificationError(
            "`initial` must be one living state, one for each subject, or a dict of their "
            "probabilities."
        )
    return np.broadcast_to(states, count)
