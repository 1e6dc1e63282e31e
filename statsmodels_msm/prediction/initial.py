"""`initial=`: the probabilities of the states from which a prediction starts."""

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, require_short, shown, unknown, warn
from statsmodels_msm.data.columns import read_labels, read_numbers
from statsmodels_msm.data.table import Table
from statsmodels_msm.diagnosis.boundaries import events_allowed
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.prediction.averaging import Rows, Totals
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.periods import Period, in_order_of
from statsmodels_msm.prediction.quantities import distribution
from statsmodels_msm.prediction.subjects import SUBJECTS, row_marks
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.prediction.values import LabelledValues
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.labels import positions
from statsmodels_msm.specification.specification import Specification

AS_SURVIVORS = "The rows of `exog` stand for the cohort at its start, and count as they survive."
AS_LIVING = "The rows of `exog` stand for the living at each time."
_PERHAPS_AGES = (
    "The rows of `initial` are taken as profiles, each of which starts so at every age. "
    "If they are shares by age, pass initial.rename_axis({})."
)


@dataclass(frozen=True)
class InitialDistribution:
    """Probabilities as (profiles or 1, starts or 1, expanded states), perhaps with samples."""

    value: Floats
    on_entry: bool  # whether a state with phases is given as a whole, and so starts in the first
    by_row: bool = False
    withheld: Any = False  # as (profiles or 1, starts or 1)
    notes: tuple[str, ...] = ()
    nonlinear_draws: bool = False  # whether some of its draws are
    since: float = np.inf  # from when it rests on the hazards

    def at(self, rows: Rows) -> Floats:
        """Return the probabilities for each row of parameters, last; or once, if they are known."""
        return self.value[..., None]

    def survivors(self, probabilities: Floats) -> Floats | None:
        """Return what an average must be divided by, if these are not of a fixed population."""
        return None

    def weights(self, rows: Rows) -> Totals:
        """Return what weighs a quantity from each state, and what then divides the sum."""
        probabilities = self.at(rows)
        return probabilities, self.survivors(probabilities)


@dataclass(frozen=True, kw_only=True)
class _DrawnStates(InitialDistribution):
    """Probabilities from an Estimate, with one more axis on each of its arrays of draws."""

    drawn: Uncertainty
    samples: Floats
    changes: Floats
    shifts: Floats

    def at(self, rows: Rows) -> Floats:
        if rows.drawn.method == "none":
            return self.value[..., None]
        samples = self.samples
        if rows.drawn.method != self.drawn.method and self.drawn.normal is not None:
            samples = self.changes @ np.linalg.pinv(self.drawn.normal).T
        return rows.drawn.joined(self.value, samples, self.shifts).repeat(rows.repeats, axis=-1)


@dataclass(frozen=True, kw_only=True)
class _LivingStates(InitialDistribution):
    """Probabilities that include the dead, for a quantity that is among the living."""

    whole: InitialDistribution
    living: Bools
    shares: Floats | None  # of the rows, when averaging

    def at(self, rows: Rows) -> Floats:
        return self.whole.at(rows) * self.living[:, None]

    def survivors(self, probabilities: Floats) -> Floats:
        alive = probabilities.sum(axis=2)[:, :, None, None]
        if self.shares is not None:
            alive = np.sum(alive * self.shares.reshape(-1, 1, 1, 1, 1), axis=0, keepdims=True)
        return np.where(alive > 0, alive, 1)


def among_living(
    graph: Graph, whole: InitialDistribution, shares: Floats | None
) -> InitialDistribution:
    """Leave out those whom `initial` has in an absorbing state, and say so."""
    living = graph.expanded.living
    if not whole.value[..., ~living].any():
        return whole
    given = {field.name: getattr(whole, field.name) for field in fields(InitialDistribution)}
    given["notes"] += ("The table is of the living: those whom `initial` has dead are left out.",)
    return _LivingStates(**given, whole=whole, living=living, shares=shares)


def _places(graph: Graph, labels: list[Any], where: str) -> tuple[Ints, bool]:
    """Find states or phases in the expanded graph. Also say if any is a state with phases."""
    state, phase = (np.array(positions(labels, own.states)) for own in (graph, graph.expanded))
    if (lost := (state < 0) & (phase < 0)).any():
        raise unknown("state", labels[lost.argmax()], graph.states, where)
    return np.where(phase < 0, graph.entry[state], phase), bool((phase < 0).any())


def _expanded(graph: Graph, places: Ints, values: Floats) -> Floats:
    """Move the third axis from these places to all the expanded graph's states."""
    return np.einsum("ptk...,ks->pts...", values, np.eye(len(graph.reported))[places])


def read_initial(
    spec: Specification, given: Any, table: Table, period: Period, drawn: Uncertainty
) -> InitialDistribution | None:
    """Read `initial`, for the profiles in `table`."""
    graph = spec.graph
    if given is None:
        return None
    require_short(given, "initial")
    given = in_order_of(table, given)
    if isinstance(given, pd.Series) and given.index.equals(table.frame.index) and len(given) > 1:
        shares = given.dtype.kind == "f" and np.isclose(given.sum(), 1)
        if not shares:  # each row's state
            table = Table(given.to_frame("initial"))
            given = "initial"
    if isinstance(given, Estimate):
        return _from_estimate(graph, given._values, table.frame, period.start, drawn)
    if is_by_age(spec, given):
        return _from_ages(graph, given, period)
    if isinstance(given, pd.DataFrame):
        if period.by_age and len(given) > 1 and set(given.index) >= set(period.start[0]):
            warn(_PERHAPS_AGES.format(shown(spec.design.time)), PredictionWarning)
        return _from_frame(graph, _own_rows(given, table.frame, spec.roles.subject))
    if table.has(given):
        return _from_column(graph, table, given)
    if np.ndim(given) == 0 and not isinstance(given, Mapping):
        if positions([given], graph.states) == [-1]:
            known = [*table.frame.columns, *graph.states]
            raise unknown("column or state", given, known, "`initial`")
        given = {given: 1}
    value = _expanded(graph, graph.entry[graph.living], distribution(graph, given)[None, None])
    return InitialDistribution(value, on_entry=True)


def _from_column(graph: Graph, table: Table, name: Any) -> InitialDistribution:
    rule = "As `initial`, a column must hold states"
    remedy = "Leave those rows out, or use decode()."
    state = read_labels(table, name, graph.states, rule, remedy)
    if (missing := np.flatnonzero(state < 0)).size:
        raise table.broken(f"{rule}, and none may be missing.", missing, remedy)
    value = np.eye(len(graph.reported))[graph.entry[state], None]
    return InitialDistribution(value, on_entry=True, by_row=True)


def _own_rows(given: pd.DataFrame, frame: pd.DataFrame, subject: Any) -> pd.DataFrame:
    """Pick the rows of `initial` that have the profiles' labels."""
    index = frame.index
    if len(given) == len(index) == 1:
        return given.set_axis(index)
    if given.index.equals(index):
        return given
    if not given.index.is_unique or not index.isin(given.index).all():
        raise SpecificationError(
            "A DataFrame as `initial` needs a row for each row of `exog`, under the same index."
        )
    strangers = index.names != given.index.names and subject in index.names
    if SUBJECTS in given.attrs and subject in frame:
        known = np.frombuffer(base64.b64decode(given.attrs[SUBJECTS]), "<u4")
        strangers = not np.isin(row_marks(frame, subject), known).all()
    if strangers:
        raise SpecificationError(
            "`initial` is matched to `exog` by index, and their labels belong to different "
            "subjects. Keep the decoded table's index, as data.groupby(subject).tail(1) does."
        )
    return given.loc[index]


def _from_frame(graph: Graph, given: pd.DataFrame) -> InitialDistribution:
    given = given.drop(columns="viterbi", errors="ignore")
    places, on_entry = _places(graph, list(given.columns), "the columns of `initial`")
    values = np.column_stack([read_numbers(Table(given), name) for name in given.columns])
    usable = (values >= 0).all(axis=1) & (np.abs(values.sum(axis=1) - 1) <= 1e-6)
    if (wrong := np.flatnonzero(~usable)).size:
        rule = "Each row of `initial` must hold probabilities that sum to 1."
        raise Table(given).broken(rule, wrong, "Divide by the sum, or leave it out.")
    return InitialDistribution(_expanded(graph, places, values[:, None]), on_entry, by_row=True)


def is_by_age(spec: Specification, given: Any) -> bool:
    """Say whether `initial` is a table of shares by age: as the user's, or as matrix() gives."""
    return isinstance(given, pd.DataFrame) and given.index.name in (spec.design.time, "time")


def _from_ages(graph: Graph, given: pd.DataFrame, period: Period) -> InitialDistribution:
    """Give each start the row for its age."""
    name = "index of `initial`"
    ages = read_numbers(Table(given.index.to_frame(name=name)), name)
    matches = np.isclose(period.start[..., None], ages, rtol=1e-12, atol=0)
    if (lacking := matches.sum(axis=-1) != 1).any():
        raise SpecificationError(
            f"The index of `initial` is named {shown(given.index.name)}, so its rows are shares by "
            f"age. It needs one row, and no more, for each of {listing(period.start[lacking])}."
        )
    found = _from_frame(graph, given)
    value = found.value[:, 0][matches.argmax(axis=-1)]
    return replace(found, value=value, by_row=len(value) > 1)


def _from_estimate(
    graph: Graph, given: LabelledValues, exog: pd.DataFrame, starts: Floats, drawn: Uncertainty
) -> InitialDistribution:
    if given.phases:
        given = replace(given.phases, notes=given.notes, covariates=given.covariates)
    one_start = "to" in given.axes and len(given.axes["from"]) <= 1
    if not one_start or not np.allclose(given.value.sum(axis=-1), 1):
        raise SpecificationError(
            "An Estimate as `initial` must hold probabilities of the states that sum to 1, from "
            "one start: prevalence(), observed_prevalence(), initial_probabilities(), or "
            "transition_probabilities().select(from_=...)."
        )
    given = _at_starts(_for_profiles(given, exog), starts)
    places, on_entry = _places(graph, list(given.axes["to"]), "`initial`")
    shape = (len(given.axes["profile"]), len(given.axes.get("time", [0])), len(places))

    def laid_out(values: Floats) -> Floats:
        return _expanded(graph, places, values.reshape(*shape, *values.shape[given.value.ndim :]))

    if given.method == "none" or (drawn.method == "none" and drawn.table is None):
        return InitialDistribution(laid_out(given.value), on_entry, notes=given.notes)
    if given.key != drawn.key:
        raise SpecificationError(
            "The draws of `initial` do not correspond to these. Make both from one fit, with "
            f"the same `draws`, `method` (here {shown(drawn.method)}) and integer `rng`; or make "
            "it with draws=0, to take it as known."
        )
    shifts = given.range.scaled(given.value, given.shifts, 1 / events_allowed(given.alpha))
    return _DrawnStates(
        laid_out(given.value),
        on_entry,
        withheld=given.withheld.reshape(shape).any(axis=-1),
        notes=given.notes,
        nonlinear_draws=bool(given.nonlinear_draws.any()),
        drawn=drawn,
        samples=laid_out(given.samples),
        changes=laid_out(given.changes),
        shifts=laid_out(shifts),
    )


def _for_profiles(given: LabelledValues, exog: pd.DataFrame) -> LabelledValues:
    """Give each row of `exog` the profile with its label. One profile serves them all."""
    labels = given.axes["profile"]
    matched = labels.equals(exog.index)
    if not matched and len(labels) > 1 and labels.is_unique and exog.index.isin(labels).all():
        given = given.take("profile", labels.get_indexer(exog.index))
        matched = True
    covariates = pd.DataFrame() if given.covariates is None else given.covariates
    names = [name for name in covariates.columns if name in exog.columns]
    theirs, ours = (
        list(one[names].astype(object).fillna(np.inf).itertuples(index=False, name=None))
        for one in (covariates, exog)
    )
    if len(labels) == 1:
        return _for_all(given, exog, differs=bool(names) and set(ours) != set(theirs))
    alike = bool(names) and theirs == ours
    # Rows that are merely numbered have labels in common by accident.
    numbered = isinstance(exog.index, pd.RangeIndex) and bool(names)
    shuffled = Counter(theirs) == Counter(ours) or len(labels) != len(exog)
    if alike or (matched and not (numbered and shuffled)):
        return given
    raise SpecificationError(
        f"The profiles of `initial` ({listing(labels)}) are not the rows of `exog` "
        f"({listing(exog.index)}): their labels differ, or stand for other covariates. Make both "
        "from the same `exog`, or pick one profile with select()."
    )


def _for_all(given: LabelledValues, exog: pd.DataFrame, differs: bool) -> LabelledValues:
    """Let one profile serve every row, and say so if it is of others than they."""
    label = given.axes["profile"][0]
    averaged = {AS_SURVIVORS, AS_LIVING}.intersection(given.notes)
    given = replace(given, notes=tuple(note for note in given.notes if note not in averaged))
    if AS_SURVIVORS in averaged and len(exog) > 1:
        note = (
            "`initial` is an average over a cohort's survivors, but every row of `exog` starts "
            "with those shares, and does not count as it survives. For the survivors' life table, "
            "give life_table() the cohort's own `since` and `initial`, with average=True."
        )
        warn(note, PredictionWarning)
        return given.noted(note)
    named = isinstance(label, str) and not isinstance(exog.index, pd.RangeIndex)
    if differs or averaged or (named and (exog.index != label).any()):
        whose = ", whose covariates differ" if differs else ""
        return given.noted(f"Every row starts with the shares of profile {shown(label)}{whose}.")
    return given


def times_of_shares(given: LabelledValues) -> Floats:
    """Return when an estimate's probabilities hold, as (profiles or 1, times). NaN is at any."""
    for name in ("end", "time"):  # then the labels are starts or horizons
        if name in given.extras:
            return given.extras[name][:, :, 0, 0]
    times = given.axes.get("time", pd.Index([np.nan]))
    return times.to_numpy()[None] if times.dtype.kind == "f" else np.full((1, len(times)), np.nan)


def _at_starts(given: LabelledValues, starts: Floats) -> LabelledValues:
    """Give each start the shares at its time. One time serves them all."""
    times = times_of_shares(given)
    if times.shape[1] == 1:
        if np.isnan(times).any() or np.allclose(starts, times):
            return given
        when = listing((f"{time:g}" for time in np.unique(times)), quote=False)
        name = "time" if "time" in given.extras else given.time_name
        return given.noted(f"Subjects start with the shares of {name} = {when}.")
    close = np.isclose(starts[:, :, None], times[:, None], rtol=1e-12, atol=0)
    matches = np.asarray(close.all(axis=0))
    chosen = matches.argmax(axis=1)
    labels = given.axes["time"].to_numpy()
    if not matches.any(axis=1).all() or (matches & (labels != labels[chosen, None])).any():
        raise SpecificationError(
            f"`initial` holds shares at times {listing(times[0])}. It needs one time; or each of "
            f"those of `start` ({listing(np.unique(starts))}), once, and in the same place for "
            "every row. Use its select()."
        )
    return given.take("time", chosen)
