"""All that was specified and learnt, with none of the subjects' rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import called
from statsmodels_msm.specification.formulas import penalised_arguments
from statsmodels_msm.specification.graph import Graph
from statsmodels_msm.specification.observation import ObservationSpec
from statsmodels_msm.specification.options import Codes, Grid, Roles
from statsmodels_msm.specification.parameters import ParameterMap
from statsmodels_msm.specification.penalised import Basis
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.splines import CyclicBasis
from statsmodels_msm.specification.timeline import Timeline

_STEPS_IN_SPAN = 8  # of the coarsest mesh, which is then refined until it is accurate
_STEPS_IN_CYCLE = 5  # enough to see a cycle's rise and fall


class Captions(NamedTuple):
    """What predictions, checks and figures say of states. Most add nothing if rows show them."""

    state: str = "state"
    heading: str = ""  # after a prediction's title
    between: str = ""  # after "hazard"
    legend: str = ""  # after the name of the state column
    rates: str = ""  # over a diagram of hazards
    counts: str = ""  # over one of counts
    no_counts: str = ""  # over one whose counts are all zero
    zero: str = "0"  # on each arrow of that
    rug: str = ""  # after the name of an axis with a rug of moves
    on_entry: str = ""  # after that of an axis of hazards
    seen: str = "seen"  # what a row does to a state
    moves: str = "moves"  # what two rows show
    shares: str = ""  # after "prevalence"
    first: str = "baseline state"  # what a first row shows
    first_notes: tuple[str, ...] = ()  # under a check that groups subjects by that
    share_notes: tuple[str, ...] = ()  # under one of prevalence
    move_notes: tuple[str, ...] = ()  # under one of moves


_OF_TRUE_STATES = Captions(
    state="true state",
    heading=" (true states)",
    between=" between true states",
    legend=", as recorded",
    rates="Hazards between true states",
    counts="Counts of successive records, not of true moves",
    no_counts="True states: no move is recorded",
    zero="",
    seen="recorded",
    moves="moves between recorded states",
    shares=" of recorded states",
    first="first record",
    first_notes=("Subjects are grouped by what was first recorded, not by their true state.",),
)
_OF_MISCLASSIFIED_STATES = _OF_TRUE_STATES._replace(
    rug=" (rug: recorded changes)",
    share_notes=("Observed and expected states are both as recorded, errors included.",),
    move_notes=("Moves are between recorded states, and are expected given all earlier records.",),
)


class PenaltyMatrix(NamedTuple):
    """One penalty of one smooth, which has one lambda."""

    name: str
    smooth: int
    root: Floats  # D, on all the named parameters; with no rows for a random effect


@dataclass(frozen=True)
class Specification:
    """What summaries, predictions and fits to other rows need to know."""

    roles: Roles
    codes: Codes
    grid: Grid
    design: Design
    parameters: ParameterMap
    span: tuple[float, float]  # the first and last time in the data
    known_columns: tuple[str, ...]
    observation: ObservationSpec
    longest_stays: tuple[float, ...] = ()  # with a stay clock, by state: 0 where it is not used

    @property
    def graph(self) -> Graph:
        """The states and transitions."""
        return self.design.graph

    @property
    def hidden(self) -> bool:
        """Whether a row that names one state may leave the state, or its phase, unknown."""
        return bool(self.observation or self.graph.phases)

    @property
    def title(self) -> str:
        """The kind of model, to head its summary."""
        kind = "hidden Markov" if self.observation else "Markov"
        if self.design.stay:
            kind = kind.replace("Markov", "semi-Markov")
        return f"Multi-state {kind} model" + (" with phases" if self.graph.phases else "")

    @property
    def captions(self) -> Captions:
        """The words for true and recorded states."""
        captions = _OF_TRUE_STATES if self.observation.outcomes else Captions()
        if self.codes.errors:
            captions = _OF_MISCLASSIFIED_STATES
        if self.graph.phases:
            return captions._replace(on_entry=" (from a state with phases, on entry to it)")
        return captions

    @property
    def graphs(self) -> list[Graph]:
        """The graph of the states, and then that of the phases if there are any."""
        return [self.graph, self.graph.expanded] if self.graph.phases else [self.graph]

    @property
    def sojourn_states(self) -> list[Any]:
        """The states whose sojourns are of most interest: those with phases, or all the living."""
        return self.graph.labels(self.graph.phased if self.graph.phases else self.graph.living)

    def state_shares(self, known: Ints, decode: Callable[[], Floats]) -> Floats:
        """Return rows' probabilities of the expanded states: decoded, or `known`, or NaN."""
        if self.hidden:
            return decode()
        return np.where(known[:, None] >= 0, np.eye(len(self.graph.states))[known], np.nan)

    @property
    def latent_counts(self) -> dict[str, Any]:
        """The numbers of things without which some parameters would not exist."""
        graph = self.graph
        phases = zip(graph.states, np.bincount(graph.reported), strict=True)
        return {
            "hidden states": len(graph.states) if self.observation.outcomes else None,
            "phases": {str(state): count for state, count in phases if count > 1},
        }

    def code_meanings(self, seen: Ints) -> dict[str, set[str]]:
        """Return the states that some codes stand for, where fits could differ in that."""
        codes = self.codes
        if self.observation.outcomes:  # "any hidden state" means the same however many there are
            seen = seen[~codes.vague[seen] | codes.masks[seen][:, ~codes.lasting].any(axis=1)]
        states = np.array(list(map(str, self.graph.states)))
        return {str(codes.labels[at]): set(states[codes.masks[at]]) for at in seen}

    def require_known_states(self, refusal: Exception) -> None:
        """Refuse a model with `misclassification`, `initial` or `outcomes`."""
        if self.observation:
            raise refusal

    def require_right_records(self, refusal: Exception) -> None:
        """Refuse a model with `misclassification`."""
        if self.codes.errors:
            raise refusal

    @cached_property
    def timeline(self) -> Timeline:
        """Where the hazards jump."""
        return Timeline(self.design, self.span)

    @cached_property
    def net(self) -> "Specification":
        """The same model with the background left out."""
        return replace(self, design=self.design.net) if self.design.background else self

    @cached_property
    def unobserved(self) -> "Specification":
        """The model of the states alone, without the ways in which the study saw them."""
        return replace(self, design=self.design.unobserved) if self.graph.counts_events else self

    def shares_background(self, other: "Specification") -> bool:
        """Say whether another model adds the same known hazard, or none, to the same moves."""
        mine, theirs = self.design.background, other.design.background
        if mine is None or theirs is None:
            return mine is theirs
        same_moves = set(self.graph.excess_names) == set(other.graph.excess_names)
        return same_moves and mine.is_like(theirs)

    def timeline_of(self, states: Bools) -> Timeline:
        """Say where the hazards out of some states do."""
        idle = frozenset(self.design.idle(states))
        if idle not in self._timelines:  # each keeps the scans of its curves
            self._timelines[idle] = Timeline(self.design, self.span, idle)
        return self._timelines[idle]

    @cached_property
    def _timelines(self) -> dict[frozenset[int], Timeline]:
        return {}

    @cached_property
    def on_stay_clock(self) -> "Specification":
        """The same model with the time since entry as its time, which keeps its digits near 0."""
        if not self.design.stay:
            return self
        return replace(self, design=self.design.on_stay_clock, span=(0.0, max(self.longest_stays)))

    @property
    def continuous(self) -> bool:
        """Whether the fit integrates hazards that vary. Constant ones need no mesh."""
        return isinstance(self.grid, str) and self.grid == "continuous" and self.design.varies

    @property
    def grid_matters(self) -> bool:
        """Whether a hazard changes other than at the knots of `piecewise`, where all grids cut."""
        expressions = (factor.expression for factor in self.design.net.hazard_factors.values())
        timed = [one for one in expressions if self.design.time in one.columns]
        return any(called(one.tree) != "piecewise" for one in timed)

    @cached_property
    def longest_step(self) -> float:
        """The step of the coarsest mesh. One as long as a cycle could miss it altogether."""
        design = self.design
        steps = float(_STEPS_IN_SPAN)
        for factor in design.hazard_factors.values():
            if isinstance(factor.basis, CyclicBasis) and design.time in factor.expression.columns:
                ones = {name: np.ones(2) for name in design.inputs}
                ends = design.variables(ones, np.array(self.span))
                cycles = np.ptp(factor.expression.evaluate(ends).arguments[0]) / factor.basis.period
                steps = float(np.fmax(steps, _STEPS_IN_CYCLE * cycles))
        return (self.span[1] - self.span[0]) / steps

    @cached_property
    def variances(self) -> dict[int, Term]:
        """The first term of each random effect, by the position of its lambda."""
        terms = (self.smooth_terms[penalty.smooth] for penalty in self.penalties)
        return {j: term for j, term in enumerate(terms) if self.design.is_random(term)}

    @cached_property
    def curves(self) -> list[int]:
        """The positions of the smooths that are curves or surfaces, and not random effects."""
        return [j for j, term in enumerate(self.smooth_terms) if not self.design.is_random(term)]

    @property
    def curve_lambdas(self) -> list[int]:
        """The positions of their lambdas."""
        return [at for j in self.curves for at in self.lambdas_of(j)]

    def terms_of(self, smooth: int) -> list[Term]:
        """List the terms that share a smooth."""
        return [self.design.terms[at] for at in self.parameters.smooths[smooth].terms]

    @cached_property
    def smooth_terms(self) -> list[Term]:
        """The first term of each smooth."""
        return [self.design.terms[smooth.terms[0]] for smooth in self.parameters.smooths]

    @cached_property
    def passing_columns(self) -> Ints:
        """The columns of the hazards' smooths in time, each of which is zero at most times."""
        design = self.design
        params = [param for term in self.smooth_terms for param in term.params]
        columns = design.column[np.intersect1d(params, design.common).astype(int)]
        return np.intersect1d(columns, np.flatnonzero(design.timed))

    @property
    def smooth_bases(self) -> list[Basis]:
        """The basis of each smooth."""
        return [basis for term in self.smooth_terms if (basis := self.design.basis(term))]

    @property
    def smooth_names(self) -> list[str]:
        """The name of each smooth."""
        return [self.design.label(term) for term in self.smooth_terms]

    @cached_property
    def penalties(self) -> list[PenaltyMatrix]:
        """Every smooth's penalties, in the order of their lambdas."""
        found = []
        for j, (basis, term) in enumerate(zip(self.smooth_bases, self.smooth_terms, strict=True)):
            roots = basis.penalties
            margins = penalised_arguments(self.design.factors[term.factors[0]])[0]
            for at, own in enumerate(roots):
                margin = margins[at] if len(set(margins)) == len(roots) else at
                root = np.zeros((len(own), len(self.design.names)))
                root[:, list(term.params)] = own
                name = self.design.label(term)
                if len(roots) > 1:
                    name += f"[{margin}]"
                found.append(PenaltyMatrix(name, j, root))
        return found

    @property
    def lambda_names(self) -> list[str]:
        """The name of each lambda."""
        return [penalty.name for penalty in self.penalties]

    @property
    def lambda_scales(self) -> Floats:
        """The natural unit of each lambda."""
        return np.array([self.parameters.smooths[one.smooth].scale for one in self.penalties])

    def lambdas_of(self, smooth: int) -> list[int]:
        """List the positions of a smooth's lambdas."""
        return [at for at, penalty in enumerate(self.penalties) if penalty.smooth == smooth]
