"""The arguments of `from_formula` that say how to read the table, checked once."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from statsmodels_msm._messages import shown, unknown
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.graph import Graph, as_list
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.survey import Census, Survey

DAYS_IN = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0}

Grid = str | float | Floats


@dataclass(frozen=True)
class Roles:
    """Which column plays which part, and how time and gaps are to be read."""

    state: Any  # None if no row records one
    time: Any
    subject: Any
    scheme: Any = "panel"  # as `observation` gave it
    weights: Any = None
    missing: str = "raise"
    time_unit: str | None = None
    time_origin: Any = None
    # Whether a death that the scheme's column marks "panel" is undated. None leaves it to each
    # table: it is, if some other death there is marked otherwise.
    undated_deaths: bool | None = None
    true_state: Any = None  # the column that marks rows without error, or "first"
    seen_once: bool = True  # whether subjects with one row count, where that row has a likelihood
    every_covariate: bool = False  # whether an interval needs even those that it does not use
    stay: str | None = None  # the name of the stay clock
    stay_first: Any = None  # the column of its readings at subjects' first rows
    survey: Survey | None = None
    census: Census | None = None  # which goes with it


@dataclass(frozen=True)
class Codes:
    """Everything that the state column may hold: the states, then censoring codes."""

    graph: Graph
    deaths: tuple[int, ...]
    censored: tuple[Any, ...]
    meanings: tuple[tuple[int, ...], ...]
    errors: tuple[tuple[int, int], ...] = ()  # a true state and a wrong record of it, in order
    hidden_absorbing: tuple[int, ...] = ()  # absorbing states that end no history

    @property
    def labels(self) -> tuple[Any, ...]:
        """The label of each code."""
        return self.graph.states + self.censored

    @cached_property
    def masks(self) -> Bools:
        """The states that each code may stand for, as (codes, states)."""
        masks = np.eye(len(self.labels), len(self.graph.states), dtype=bool)
        for at, meaning in enumerate(self.meanings, start=len(self.graph.states)):
            masks[at, list(meaning)] = True
        return masks

    @cached_property
    def known(self) -> Bools:
        """Whether each code stands for one state."""
        return np.asarray(self.masks.sum(axis=1) == 1)

    @cached_property
    def compatible_states(self) -> Bools:
        """The true states that each code allows; and then each, on a row without error."""
        recordable = np.eye(len(self.graph.states), dtype=bool)
        for true, recorded in self.errors:
            recordable[recorded, true] = True
        return np.vstack([self.masks @ recordable, self.masks])

    def state_sets(self, code: Ints, certain: Bools) -> Ints:
        """Return each row's position in `compatible_states`."""
        return np.where(certain, code + len(self.labels), code) if certain.any() else code

    @cached_property
    def determined(self) -> Bools:
        """Whether each of those sets is of one state."""
        return np.asarray(self.compatible_states.sum(axis=1) == 1)

    @cached_property
    def fallible(self) -> Bools:
        """Whether the chance of each code depends on those of the errors."""
        found = np.zeros(len(self.labels), dtype=bool)
        for true, recorded in self.errors:
            found |= self.masks[:, true] != self.masks[:, recorded]
        return found

    @cached_property
    def lasting(self) -> Bools:
        """Whether a history can go on in each state."""
        return self.graph.living | np.isin(np.arange(len(self.graph.states)), self.hidden_absorbing)

    @cached_property
    def absorbing(self) -> Bools:
        """Whether each code ends a history."""
        return np.asarray(~self.masks[:, self.lasting].any(axis=1))

    @cached_property
    def timed(self) -> Bools:
        """Whether each code stands for exactly timed deaths alone."""
        return np.asarray(~np.delete(self.masks, self.deaths, axis=1).any(axis=1))

    @cached_property
    def vague(self) -> Bools:
        """Whether each code is a censoring code that rules out no living state."""
        covers = self.masks[:, self.lasting].all(axis=1)
        return np.asarray(covers & (np.arange(len(self.labels)) >= len(self.graph.states)))


def read_formula(formula: str, columns: Collection[Any], optional: bool = False) -> tuple[Any, Any]:
    """Return the state and time columns of 'state ~ time', or their names if there are none.

    An `optional` state that is left out is None.
    """
    sides = formula.split("~") if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[1].strip() or not (optional or sides[0].strip()):
        rule = f'The formula must be "state column ~ time column"; got {shown(formula)}.'
        raise SpecificationError(rule)
    state, time = (_column_of(side.strip(), columns) for side in sides)
    if optional and state == "":
        state = None
    if state == time:
        raise SpecificationError(f"Column {shown(state)} cannot be both state and time.")
    return state, time


def _column_of(side: str, columns: Collection[Any]) -> Any:
    quoted = re.fullmatch(r"""Q\(\s*("[^"]*"|'[^']*')\s*\)""", side)
    name = quoted[1][1:-1] if quoted else side
    by_text = {str(column): column for column in columns}
    if name not in by_text and re.search(r"[+*(]", name):
        raise SpecificationError(
            f"Each side of the formula must be one column; got {name!r}. Covariates go in "
            "`transitions` or `covariates`. For rows with a start and a stop, use "
            "reshape.from_episodes() first; for a column for each wave, reshape.from_waves()."
        )
    return by_text.get(name, name)


def censoring_codes(censored: Any) -> list[Any]:
    """List the codes in the `censored` argument."""
    return [] if censored is None else [plain(code) for code in as_list(censored)]


def read_codes(graph: Graph, death: Any, censored: Any) -> Codes:
    """Check `death` and `censored`. A bare code stands for those with a way out, or visits."""
    deaths = [] if death is None else graph.find_states(death, "`death`")
    for state in deaths:
        if graph.living[state]:
            raise SpecificationError(
                f"`death` takes absorbing states, and {shown(graph.states[state])} has a "
                'way out. For an exactly timed entry to it, use observation="entry".'
            )
    codes = censoring_codes(censored)
    visited = tuple(state for state in graph.prompting if not graph.living[state])
    if isinstance(censored, Mapping):
        meanings = [graph.find_states(one, "`censored`") for one in censored.values()]
    else:
        meanings = [[*np.flatnonzero(graph.living).tolist(), *visited]] * len(codes)
    clashes = positions(codes, graph.states)
    for code, meaning, clash in zip(codes, meanings, clashes, strict=True):
        if clash >= 0 or not meaning:
            raise SpecificationError(
                f"Censoring code {shown(code)} must stand for at least one state, and "
                "not be a state itself. Give it a value of its own, such as 99."
            )
    unique = tuple(tuple(sorted(set(meaning))) for meaning in meanings)
    return Codes(graph, tuple(sorted(set(deaths))), tuple(codes), unique, hidden_absorbing=visited)


def read_grid(grid: Any) -> Grid:
    """Return 'observed', 'continuous', a step, or sorted times."""
    if isinstance(grid, str):
        if grid not in ("observed", "continuous"):
            choices = ["observed", "continuous"]
            raise unknown("value", grid, choices, "`grid` (or give a step, or times)")
        return grid
    try:
        values = np.asarray(grid, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.size and np.isfinite(values).all() and not isinstance(grid, bool):
        if values.ndim == 1:
            return np.unique(values)
        if values.ndim == 0 and values > 0:
            return float(values)
    raise SpecificationError(
        '`grid` must be "observed", "continuous", a positive step, or an array of '
        f"finite times; got {shown(grid)}."
    )


def describe_grid(grid: Grid) -> str:
    """Name a grid in a word or two."""
    if isinstance(grid, str):
        return grid
    return f"step {grid:g}" if isinstance(grid, float) else f"{len(grid)} times"
