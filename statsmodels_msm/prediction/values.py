"""Values on labelled axes, with their draws, and the intervals that those give."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from statsmodels_msm._messages import short, unknown, warn
from statsmodels_msm.exceptions import PredictionWarning, SpecificationError
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.student import percentile_levels, pooled_df, t_quantile
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.uncertainty import Auxiliary
from statsmodels_msm.specification.graph import as_list
from statsmodels_msm.specification.labels import positions
from statsmodels_msm.specification.specification import Captions

STARTER = "A subject who starts in"  # opens each note on the time already in a state
_OVERFLOW = 1e150  # beyond this a variance cannot be computed
_BY_DRAW = ("samples", "shifts", "steps", "linear", "imputed")  # the fields with one more axis
_LARGEST = np.finfo(float).max
_MOST_BENT = 2.0  # the longest that a step on the logit or log scale may be, beside a plain one
_FELT = 0.1  # of an interval's width: a boundary's limit that moves a value less adds little
_PILE = 0.1  # so many of the draws, within so much of the way up from the least, show a floor
_NONE_MISSING = 1e-6  # a fraction of missing information at which t is the normal


@dataclass(frozen=True)
class LabelledValues:
    """Values on labelled axes. `samples`, `shifts`, `steps` and `linear` have one more axis, last.

    A sample is the quantity at one draw of the parameters. It is never altered, so every identity
    among the values holds in it. Where draws are nonlinear, only the interval is made otherwise.
    The samples of pooled fits come from each fit in turn.
    """

    title: str
    time_name: str
    axes: dict[str, pd.Index]
    value: Floats
    samples: Floats
    shifts: Floats  # the change at each boundary's limit, for this alpha
    steps: Floats  # that along each flat direction, where nothing else withholds the interval
    withheld: Bools
    nonlinear_draws: Bools  # whether the interval comes from `linear`
    method: str
    key: str
    alpha: float
    range: Range  # of each value
    auxiliary: Auxiliary = Auxiliary()  # noqa: RUF009
    draw_index: pd.Index | None = None  # if there are draws. Pooled fits may have spare samples
    linear: Floats | None = None  # each draw's change to first order, if any is nonlinear
    imputed: Floats | None = None  # each fit's own value, last, if several are pooled
    notes: tuple[str, ...] = ()
    extras: dict[str, Floats] = field(default_factory=dict)
    described: dict[Any, str] = field(default_factory=dict)  # profiles, for legends
    covariates: pd.DataFrame | None = None  # of each profile
    start: float | None = None  # if all have the same, and the time's label is the end
    by_row: bool = False  # whether `from` says nothing, as each row or age has its own start
    wording: str = "to"  # how figures join `from` and `to`: 'to', 'in', 'as', or nothing
    phases: LabelledValues | None = None  # the same shares by phase, for use as `initial`
    keeps_missing: bool = False  # whether a value that does not exist has a row
    captions: Captions = Captions()  # noqa: RUF009
    net: bool = False  # whether a background is left out
    df: float = np.inf  # of Student's t, if a survey's design gave the covariance
    t_draws: bool = False  # whether the samples have its tails already

    @property
    def name(self) -> str:
        """The title, which says if the values are net."""
        return f"Net {self.title[0].lower()}{self.title[1:]}" if self.net else self.title

    @property
    def heading(self) -> str:
        """What the values are."""
        return self.name + self.captions.heading

    @property
    def by_fit(self) -> Floats:
        """Each fit's own value, on one more axis."""
        return self.value[..., None] if self.imputed is None else self.imputed

    @property
    def changes(self) -> Floats:
        """Each sample's change from its fit's value, to first order if draws may be nonlinear."""
        if self.method == "delta":
            return self.samples
        return self._drawn_changes() if self.linear is None else self.linear

    def _drawn_changes(self) -> Floats:
        return (self._in_turn(self.samples) - self.by_fit[..., None, :]).reshape(self.samples.shape)

    def _in_turn(self, samples: Floats) -> Floats:
        """Split the last axis into (samples, fits)."""
        count = self.by_fit.shape[-1]
        return samples.reshape(*samples.shape[:-1], samples.shape[-1] // count, count)

    def _stepped(self, steps: Floats) -> Floats:
        """Return the changes that first-order steps make within the range, as (steps, fits)."""
        bounds = Range(*(np.asarray(end)[..., None] for end in self.range))
        moved = bounds.stepped(self.by_fit, steps.swapaxes(-1, -2))
        return moved.swapaxes(-1, -2) - self.by_fit[..., None, :]

    @cached_property
    def statistics(self) -> dict[str, Floats]:
        """The estimate and, if there are samples, their summaries."""
        if self.method == "none":
            return {"estimate": self.value}
        with np.errstate(all="ignore"):
            spread = self._by_delta() if self.method == "delta" else self._by_draws()
            for name, side in (("lower", -1), ("upper", 1)):
                if self.shifts.size:
                    spread[name] = self._widened(spread[name], side)
                if self.imputed is not None:
                    spread[name] = self._by_rubin(spread[name], side)
            if self.imputed is not None:
                spread["se"] = np.hypot(spread["se"], self._between)
        shown = {name: np.where(self.withheld, np.nan, part) for name, part in spread.items()}
        return {"estimate": self.value, **shown}

    @property
    def _critical(self) -> float:
        return t_quantile(1 - self.alpha / 2, self.df)

    def _by_delta(self) -> dict[str, Floats]:
        errors = np.linalg.norm(self._in_turn(self.samples), axis=-2)
        steps = self._critical * errors[..., None, :] * [[-1], [1]]
        down, up = np.moveaxis(_root_mean_square(self._stepped(steps)), -1, 0)
        lower, upper = (np.clip(self.value + reach, *self.range) for reach in (-down, up))
        return {"mean": self.value, "se": _root_mean_square(errors), "lower": lower, "upper": upper}

    def _by_draws(self) -> dict[str, Floats]:
        samples = self.samples
        mean = self.samples.mean(axis=-1)
        if self.imputed is not None:  # the spread between fits is added afterwards
            samples = self.value[..., None] + self._drawn_changes()
        if self.nonlinear_draws.any():
            changes = self._stepped(self._in_turn(self.changes)).reshape(samples.shape)
            stepped = self.value[..., None] + changes
            stepped = np.clip(stepped, _floor(self.value, samples), -_floor(-self.value, -samples))
            samples = np.where(self.nonlinear_draws[..., None], stepped, samples)
            mean = np.where(self.nonlinear_draws, self.value, mean)
        levels = percentile_levels(self.alpha, np.inf if self.t_draws else self.df)
        lower, upper = np.quantile(samples, levels, axis=-1)
        if (wild := ~np.isfinite(mean) & ~np.isnan(self.value)).any():
            # A draw that is undefined counts against both limits.
            lower[wild], upper[wild] = (
                np.quantile(np.nan_to_num(samples[wild], nan=side * _LARGEST), level, axis=-1)
                for side, level in zip((-1, 1), levels, strict=True)
            )
        error = samples.std(axis=-1, ddof=1)
        if self.t_draws:  # the exponential of a t has no moments
            below, mean, above = np.quantile(samples, special.stdtr(self.df, [-1, 0, 1]), axis=-1)
            error = (above - below) / 2
        return {"mean": mean, "se": error, "lower": lower, "upper": upper}

    def _widened(self, limit: Floats, side: int) -> Floats:
        """Add how far the boundaries' limits move each value, in squares (Zou and Donner's way)."""
        extra = np.linalg.norm(np.fmax(side * self.shifts, 0), axis=-1)
        reach = np.maximum(side * (limit - self.value), 0)
        return np.clip(limit + side * (np.hypot(reach, extra) - reach), *self.range)

    @property
    def _between(self) -> Floats:
        """The standard error that imputation adds."""
        return self.by_fit.std(axis=-1, ddof=1) * np.sqrt(1 + 1 / self.by_fit.shape[-1])

    def _by_rubin(self, limit: Floats, side: int) -> Floats:
        """Add the spread between fits in the same way, by Student's t on Rubin's df."""
        level = 1 - self.alpha / 2
        reach = np.maximum(side * (limit - self.value), 0)
        error = np.hypot(reach / self._critical, self._between)
        missing = np.fmax((self._between / error) ** 2, _NONE_MISSING)
        df = pooled_df(missing, self.by_fit.shape[-1] - 1, self.df)
        extra = special.stdtrit(df, level) * error - reach
        limit = np.clip(limit, *self.range)
        # The step is taken on the range's scale, which a value at a boundary would blow up.
        slopes = self.range.steepness(self.value) / self.range.steepness(limit)
        steps = side * extra * np.where(np.isfinite(slopes) & (slopes > 0), slopes, 1)
        stepped = self.range.stepped(limit, steps[..., None])[..., 0]
        return limit + side * np.minimum(_MOST_BENT * extra, side * (stepped - limit))

    def draws(self, places: tuple[Ints, ...]) -> pd.DataFrame:
        """Return a column of samples for each of these places. Warn if the intervals differ."""
        if self.draw_index is None:
            raise SpecificationError(
                "With draws=0 or method='delta' there are no draws. Leave those out."
            )
        if self.method == "none":
            return pd.DataFrame([self.value[places]], self.draw_index)
        reach = self.statistics["upper"] - self.statistics["lower"]
        widened = np.abs(self.shifts).max(axis=-1, initial=0) > _FELT * reach
        doubts = {
            "have no interval, and their draws are no better": self.withheld,
            "have draws that are absurd where moves are few. Pass a bootstrap as `draws`": (
                self.nonlinear_draws
            ),
            "vary too little, as the draws hold a hazard at its boundary. Fit with a `prior`": (
                widened
            ),
        }
        for doubt, marked in doubts.items():
            if count := marked[places].sum():
                warn(f"{count:,} of the values {doubt}. See `notes`.", PredictionWarning)
        return pd.DataFrame(self.samples[places][:, : len(self.draw_index)].T, self.draw_index)

    def table(self, places: tuple[Ints, ...]) -> pd.DataFrame:
        """Return a row of labels and statistics for each of these places."""
        labels = {
            name: axis.to_flat_index().take(place)
            for (name, axis), place in zip(self.axes.items(), places, strict=True)
        }
        numbers = {name: part[places] for name, part in {**self.statistics, **self.extras}.items()}
        return pd.DataFrame({**labels, **numbers})

    def tidy(self) -> pd.DataFrame:
        """Return every value, in the form that plots/estimates.py describes."""
        places = np.nonzero(np.ones(self.value.shape))
        table = self.table(places).assign(series=places[0])
        if "time" in self.axes:
            table["time"] = self.axes["time"].fillna(0).take(places[1])
        for name in {"from", "to"} & self.axes.keys():
            table[name] = pd.Categorical(table[name], self.axes[name].unique())
        if self.described:
            table["profile"] = table["profile"].map(self.described)
        return table

    def noted(self, *notes: str) -> LabelledValues:
        """Add notes that are not there yet."""
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))

    def withholding(self, marked: Bools, reason: str) -> LabelledValues:
        """Withhold the intervals of these values, and say so."""
        marked = marked & ~np.isnan(self.value)
        if not marked.any():
            return self
        steps = np.where(marked[..., None], 0, self.steps)
        found = replace(self, withheld=self.withheld | marked, steps=steps)
        if not (count := np.sum(marked & ~self.withheld)):
            return found
        note = f"Intervals are withheld for {count:,} of the values, {reason}"
        warn(note, PredictionWarning)
        return found.noted(note)

    def vetted(self) -> LabelledValues:
        """Withhold the intervals that reach draws which overflow, or are undefined."""
        with np.errstate(invalid="ignore"):
            wild = ~(np.abs(self.samples) < _OVERFLOW).all(axis=-1) & ~np.isnan(self.value)
            if wild.any() and self.method == "simulation":
                reach = np.maximum(*(np.abs(self.statistics[end]) for end in ("lower", "upper")))
                wild &= ~(reach < _OVERFLOW)
        return self.withholding(np.asarray(wild), "whose draws are infinite or undefined.")

    def select(self, name: str, wanted: Any) -> LabelledValues:
        """Keep these labels of one axis."""
        if name not in self.axes:
            raise unknown("axis", name, self.axes, "this estimate")
        axis = self.axes[name]
        labels = [wanted] if isinstance(wanted, tuple) and axis.nlevels > 1 else as_list(wanted)
        found: list[int] = []
        for label in labels:
            match = _matches(name, axis, label)
            if not match.any():
                raise unknown("label", label, axis, f"the estimate's {name!r}")
            found += np.flatnonzero(match).tolist()
        return self.take(name, np.array(found, dtype=int))

    def take(self, name: str, places: Ints) -> LabelledValues:
        """Keep these places on one axis."""
        along = list(self.axes).index(name)
        keys = ("value", "withheld", "nonlinear_draws", *_BY_DRAW)
        arrays = {key: getattr(self, key) for key in keys}
        covariates = self.covariates
        if name == "profile" and covariates is not None:
            covariates = covariates.iloc[places]
        return replace(
            self,
            axes={**self.axes, name: self.axes[name][places]},
            range=Range(*(end.take(places, along) for end in self.range)),
            extras={key: part.take(places, along) for key, part in self.extras.items()},
            covariates=covariates,
            phases=self.phases.take(name, places) if self.phases and name != "to" else None,
            **{key: part.take(places, along) for key, part in arrays.items() if part is not None},
        )


def _floor(value: Floats, samples: Floats) -> Floats:
    """Return the least draw where draws pile up on it, as a hazard's do on its background."""
    least, low = np.quantile(samples, [0, _PILE], axis=-1, keepdims=True)
    return np.where(low - least < _PILE * (value[..., None] - least), least, -np.inf)


def _root_mean_square(values: Floats) -> Floats:
    return np.sqrt(np.mean(values**2, axis=-1))


def _matches(name: str, axis: pd.Index, label: Any) -> Bools:
    """Mark a label. A combination of two times, such as '70 - 85', also answers to the first."""
    if name != "time":
        return np.equal(positions(axis, [label]), 0)
    if axis.dtype.kind == "f":
        return np.isclose(axis, label, rtol=1e-12, atol=0)
    return np.array([short(label) in (own, own.split()[0]) for own in axis])
