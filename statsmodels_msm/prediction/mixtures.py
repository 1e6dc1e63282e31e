"""`initial=`: the probabilities of the states from which a prediction starts."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_msm._messages import listing, shown, unknown
from statsmodels_msm.data.columns import read_labels, read_numbers
from statsmodels_msm.data.table import Table
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction.decoding import SUBJECTS, row_marks
from statsmodels_msm.prediction.estimate import Estimate, LabelledValues
from statsmodels_msm.prediction.periods import Period
from statsmodels_msm.prediction.quantities import distribution
from statsmodels_msm.prediction.uncertainty import Uncertainty
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.labels import positions
from statsmodels_msm.specification.specification import Specification


@dataclass(frozen=True)
class Mixture:
    """Probabilities as (profiles or 1, starts or 1, the chain's states), perhaps with samples."""

    value: Floats
    on_entry: bool  # whether a state with phases is given as a whole, and so starts in the first
    by_row: bool = False
    samples: Floats | None = None  # as those of an Estimate
    drawn: Uncertainty | None = None  # which they are of
    withheld: Any = False  # as (profiles or 1, starts or 1)
    notes: tuple[str, ...] = ()

    def at(self, uncertainty: Uncertainty | None) -> Floats:
        """Return the probabilities for each row of parameters, last; or, for None, once."""
        if uncertainty is None or self.samples is None or self.drawn is None:
            return self.value[..., None]
        samples, normal = self.samples, self.drawn.normal
        if uncertainty.method != self.drawn.method and normal is not None:
            samples = (samples - self.value[..., None]) @ np.linalg.pinv(normal).T
        return uncertainty.joined(self.value, samples)


def _places(graph: Graph, labels: list[Any], where: str) -> tuple[Ints, bool]:
    """Find states or phases in the chain. Also say if a state with phases is among them."""
    state, phase = (np.array(positions(labels, own.states)) for own in (graph, graph.chain))
    if (lost := (state < 0) & (phase < 0)).any():
        raise unknown("state", labels[lost.argmax()], graph.states, where)
    return np.where(phase < 0, graph.entry[state], phase), bool((phase < 0).any())


def _spread(graph: Graph, places: Ints, values: Floats) -> Floats:
    """Move the third axis from these places to all the chain's states."""
    return np.einsum("ptk...,ks->pts...", values, np.eye(len(graph.reported))[places])


def read_initial(
    spec: Specification, given: Any, table: Table, period: Period, drawn: Uncertainty
) -> Mixture | None:
    """Read `initial`, for the profiles in `table`."""
    graph = spec.graph
    if given is None:
        return None
    if isinstance(given, pd.Series) and given.index.equals(table.frame.index) and len(given) > 1:
        shares = given.dtype.kind == "f" and np.isclose(given.sum(), 1)
        table, given = (table, given) if shares else (Table(given.to_frame("initial")), "initial")
    if isinstance(given, Estimate):
        return from_estimate(graph, given._values, len(table.frame), period, drawn)
    if isinstance(given, pd.DataFrame):
        return _from_frame(graph, _own_rows(given, table.frame, spec.roles.subject))
    if table.has(given):
        rule, remedy = (
            "As `initial`, a column must hold states",
            "Leave those rows out, or use decode().",
        )
        state = read_labels(table, given, graph.states, rule, remedy)
        if (state < 0).any():
            raise table.broken(
                f"{rule}, and none may be missing.", np.flatnonzero(state < 0), remedy
            )
        return Mixture(np.eye(len(graph.reported))[graph.entry[state], None], True, by_row=True)
    if np.ndim(given) == 0 and not isinstance(given, Mapping):
        if positions([given], graph.states) == [-1]:
            raise unknown(
                "column or state", given, [*table.frame.columns, *graph.states], "`initial`"
            )
        given = {given: 1}
    return Mixture(
        _spread(graph, graph.entry[graph.living], distribution(graph, given)[None, None]), True
    )


def _own_rows(given: pd.DataFrame, frame: pd.DataFrame, subject: Any) -> pd.DataFrame:
    """Pick the rows of `initial` that have the profiles' labels."""
    index = frame.index
    if len(given) == len(index) == 1:
        return given.set_axis(index)
    if not given.index.equals(index) and not (
        given.index.is_unique and index.isin(given.index).all()
    ):
        raise SpecificationError(
            "A DataFrame as `initial` needs a row for each row of `exog`, under the same index."
        )
    if given.index.equals(index):
        return given
    strangers = index.names != given.index.names and subject in index.names
    if SUBJECTS in given.attrs and subject in frame:
        known = np.frombuffer(base64.b64decode(given.attrs[SUBJECTS]), "<u4")
        strangers = not np.isin(row_marks(frame, subject), known).all()
    if strangers:
        raise SpecificationError(
            "`initial` is matched to `exog` by index, and their labels belong to different "
            "subjects. Keep "
            "the decoded table's index, as data.groupby(subject).tail(1) does."
        )
    return given.loc[index]


def _from_frame(graph: Graph, given: pd.DataFrame) -> Mixture:
    given = given.drop(columns="viterbi", errors="ignore")
    places, on_entry = _places(graph, list(given.columns), "the columns of `initial`")
    values = np.column_stack([read_numbers(Table(given), name) for name in given.columns])
    wrong = ~((values >= 0).all(axis=1) & (np.abs(values.sum(axis=1) - 1) <= 1e-6))
    if wrong.any():
        rule = "Each row of `initial` must hold probabilities that sum to 1."
        raise Table(given).broken(
            rule, np.flatnonzero(wrong), "Divide by the sum, or leave it out."
        )
    return Mixture(_spread(graph, places, values[:, None]), on_entry, by_row=True)


def from_estimate(
    graph: Graph, held: LabelledValues, rows: int, period: Period, drawn: Uncertainty
) -> Mixture:
    """Take the probabilities of an estimate, with their draws."""
    held = replace(held.phases, notes=held.notes) if held.phases else held
    if (
        "to" not in held.axes
        or len(held.axes["from"]) > 1
        or not np.allclose(held.value.sum(axis=-1), 1)
    ):
        raise SpecificationError(
            "An Estimate as `initial` must hold probabilities of the states that sum to 1, from "
            "one "
            "start: prevalence(), initial_probabilities(), or "
            "transition_probabilities().select(from_=...)."
        )
    profiles, times = len(held.axes["profile"]), held.axes.get("time", [0])
    if profiles not in (1, rows) or (len(times) > 1 and not np.array_equal(times, period.start[0])):
        raise SpecificationError(
            f"`initial` has {profiles} profiles at times {listing(times)}. It needs one profile or "
            "those of `exog`, and one time or those of `start`. Use its select()."
        )
    places, on_entry = _places(graph, list(held.axes["to"]), "`initial`")
    shape = (profiles, len(times), len(places))
    value = _spread(graph, places, held.value.reshape(shape))
    if "none" in (held.method, drawn.method):
        return Mixture(value, on_entry, notes=held.notes)
    if held.key != drawn.key:
        raise SpecificationError(
            "The draws of `initial` do not correspond to these. Make both from one fit, with "
            "the same "
            f"`draws`, `method` (here {shown(drawn.method)}) and integer `rng`; or make it with "
            f"draws=0, to take it as known."
        )
    samples = _spread(graph, places, held.samples.reshape(*shape, -1))
    withheld = held.withheld.reshape(shape).any(axis=-1)
    return Mixture(value, on_entry, False, samples, drawn, withheld, held.notes)
