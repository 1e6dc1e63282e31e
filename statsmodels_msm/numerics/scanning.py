"""Where to cut curves that are known only by their values, so that each piece is smooth.

Every curve lies on 0 to 1. It is sampled evenly, and each rough place is magnified until it is a
point: a jump, a kink or a singularity. The pieces between those are then halved until a
polynomial fits each. Values are (columns, rows, samples).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats, Ints, first_of_run

SHARPEST = 1e-11  # a jump is placed to within this
BESIDE = 1e-9  # a sample this far from a jump is clear of it
_PRECISIONS = (1e-9, 1e-6, 1e-3)  # of the values: the later ones are for single precision or noise
_LEAST_SPREAD = 1e-2  # so that the far tail of a bump counts as flat
_OFF_ROUND = 0.381966  # of a spacing: keeps samples off the round numbers where curves break
_ZOOM = 9  # odd, so that each sample stays one and nothing once seen is lost
_STENCIL = 3  # samples on each side, for a sixth difference
_APART = 12.5  # spacings: closer rough samples may be flanks of one singularity
_PEAK = 0.52  # of its neighbours' roughness: the outer samples of a jump have a half
_DEGREE = 8  # of the polynomial that a smooth stretch must be close to
_MISFIT = 1e-6  # with that degree, it leaves at most half a cycle of a wave in one piece
_FIRST_PIECES = 8  # as the coarsest mesh has
_SHORTEST = 1e-7  # a piece next to a singularity would be halved for ever
_SHORTEST_AT_POLE = 2e-4  # nodes any closer would swamp the scale of a design
_POLE = 100  # times the next sample: a logarithm has about 2
_MOST_PLACES = 50_000  # and so many again for each thousand curves


class TooRoughError(Exception):
    """The curves need more cuts than any mesh could afford."""


class Places(NamedTuple):
    """Points on the curves."""

    curve: Ints
    at: Floats

    @classmethod
    def joined(cls, parts: "list[Places]") -> "Places":
        """Return the distinct points of all the parts, in order."""
        curve, at = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((at, curve))
        order = order[first_of_run(curve[order]) | first_of_run(at[order])]
        return cls(curve[order], at[order])

    def only(self, chosen: Ints | Bools) -> "Places":
        """Return some of the points."""
        return Places(self.curve[chosen], self.at[chosen])

    @property
    def key(self) -> Floats:
        """A number that orders the points, and keeps the curves apart."""
        return 2.0 * self.curve + self.at


@dataclass(frozen=True)
class Scan:
    """Some curves, and how closely to look at them."""

    function: Callable[[Ints, Floats], Floats]  # of each row's curve, and (rows, samples) points
    hints: Floats  # (curves, any): where something narrower than the spacing may begin or end
    samples: int  # an even number
    grain: float  # the rounding error of a point
    precision: float = _PRECISIONS[0]

    def cuts(self) -> Places:
        """Return the points that leave every piece smooth."""
        for precision in _PRECISIONS:
            scan = replace(self, precision=precision)
            with suppress(TooRoughError):
                return scan._with_halvings(scan._breaks())
        raise TooRoughError

    def fewest_samples(self, samples: int) -> int:
        """Double a number of samples until its cuts leave nothing for all of them to find."""
        lenient = replace(self, precision=_PRECISIONS[1])
        with suppress(TooRoughError):
            while samples < self.samples:
                cuts = replace(self, samples=samples).cuts()
                if not lenient._misfits(*self._pieces(cuts)).any():
                    break
                samples *= 2
        return samples

    def _values(self, curve: Ints, at: Floats) -> Floats:
        """Evaluate the curves. Where one ceases to be defined, that shows as a break."""
        values = self.function(curve, at)
        usable = np.abs(values) < 1e100  # differences of these cannot overflow
        return values if usable.all() else np.where(usable, values, 0)

    @cached_property
    def _spread(self) -> Floats:
        """How much each column of each curve varies, leaving out its extremes."""
        count = len(self.hints)
        at = np.arange(1, 17) * _OFF_ROUND % 1
        values = np.sort(self._values(np.arange(count), np.tile(at, (count, 1))))
        return np.maximum(values[..., -2:-1] - values[..., 1:2], _LEAST_SPREAD)

    def _require_few(self, places: Places) -> None:
        if len(places.at) > _MOST_PLACES * (1 + len(self.hints) / 1000):
            raise TooRoughError

    def _rough(self, centres: Places, spacing: float, count: int) -> tuple[Ints, Places, Floats]:
        """Look at so many samples about each centre. Return the rough ones' centre, and size.

        Where the samples resolve a curve, its sixth differences are far below its fourth.
        """
        reach = count // 2 + _STENCIL
        at = centres.at[:, None] + spacing * np.arange(-reach, reach + 1)
        values = self._values(centres.curve, at)
        first = np.diff(values)
        fourth = np.diff(first, 3)
        sixth = np.abs(np.diff(fourth, 2))
        floor = self.precision * self._spread[:, centres.curve]
        column, row, place = np.nonzero(sixth > floor)
        size = sixth[column, row, place]
        smooth = sum(np.abs(fourth[column, row, place + step]) for step in range(3)) / 4
        noise = self.precision * np.abs(values[column, row, place + _STENCIL])
        noise += 100 * self.grain / spacing * np.abs(first[column, row, place + _STENCIL])
        before = sixth[column, row, np.maximum(place - 1, 0)]
        after = sixth[column, row, np.minimum(place + 1, count - 1)]
        rough = (size > smooth + noise) & (size >= _PEAK * np.maximum(before, after))
        cell, which = np.unique((row * count + place)[rough], return_inverse=True)
        row, place = np.divmod(cell, count)
        found = Places(centres.curve[row], at[row, place + _STENCIL])
        return row, found, np.bincount(which, size[rough]).astype(float)

    def _first_look(self) -> tuple[Places, Floats]:
        """Return the rough samples of the whole curves, and any others beside the hints."""
        spacing = 1 / self.samples
        curves = np.arange(len(self.hints))
        middles = Places(curves, np.full(len(curves), 0.5 + _OFF_ROUND * spacing))
        _, found, size = self._rough(middles, spacing, self.samples + 3)
        curve, which = np.nonzero((self.hints > -spacing) & (self.hints < 1 + spacing))
        hints = Places(curve, self.hints[curve, which])
        nearby = np.searchsorted(found.key, hints.key + np.array([[-spacing], [spacing]]))
        hints = hints.only(nearby[0] == nearby[1])
        if not hints.at.size:
            return found, size
        sides = Places(np.tile(hints.curve, 2), np.append(hints.at - BESIDE, hints.at + BESIDE))
        _, more, more_size = self._rough(sides, spacing, 3)
        found = Places(np.append(found.curve, more.curve), np.append(found.at, more.at))
        return found, np.append(size, more_size)

    def _breaks(self) -> Places:
        """Magnify each run of rough samples, and return its peak once nothing in it is rough."""
        spacing = 1 / self.samples
        rough, size = self._first_look()
        found = [rough.only(np.arange(0))]
        while rough.at.size:
            self._require_few(rough)
            order = np.lexsort((rough.at, rough.curve))
            rough = rough.only(order)
            apart = np.diff(rough.at, prepend=-1) > _APART * spacing
            run = np.cumsum(first_of_run(rough.curve) | apart) - 1
            by_size = np.lexsort((-size[order], run))
            peaks = rough.only(by_size[first_of_run(run)])
            if spacing < max(SHARPEST, 1e4 * self.grain):
                return Places.joined([*found, peaks])
            spacing /= _ZOOM
            parent, rough, size = self._rough(rough, spacing, _ZOOM)
            found.append(peaks.only(np.bincount(run[parent], minlength=len(peaks.at)) == 0))
        return Places.joined(found)

    def _pieces(self, cuts: Places) -> tuple[Places, Floats]:
        """Return the start and the length of each piece between the cuts."""
        count = len(self.hints)
        even = np.linspace(0, 1, _FIRST_PIECES + 1)
        first = Places(np.arange(count).repeat(len(even)), np.tile(even, count))
        edges = Places.joined([first, cuts.only((cuts.at > 0) & (cuts.at < 1))])
        length = np.diff(edges.at, append=0)
        return edges.only(length > 0), length[length > 0]

    def _misfits(self, starts: Places, length: Floats) -> Bools:
        """Mark the pieces that no polynomial fits at all of their samples."""
        misfits = np.zeros(len(length), dtype=bool)
        inset = max(BESIDE, 1e5 * self.grain)
        counts = 2 ** np.ceil(np.log2(np.maximum(length * self.samples, 2 * _DEGREE))).astype(int)
        counts[length < max(_SHORTEST, 10 * inset)] = 0
        for count in np.unique(counts[counts > 0]).tolist():
            own = np.flatnonzero(counts == count)
            at = np.outer(length[own] - 2 * inset, np.linspace(0, 1, count))
            values = self._values(starts.curve[own], at + (starts.at[own, None] + inset))
            basis = _polynomials(count)
            miss = np.abs(values - values @ basis @ basis.T).max(axis=2)
            scale = self._spread[:, starts.curve[own], 0] + np.ptp(values, axis=2)
            noise = self.precision * np.abs(values[..., 0])
            near_pole = _ends_in_pole(values) & (length[own] < _SHORTEST_AT_POLE)
            missed = miss > max(_MISFIT, 10 * self.precision) * scale + noise
            misfits[own] = (missed & ~near_pole).any(axis=0)
        return misfits

    def _with_halvings(self, breaks: Places) -> Places:
        """Add to the breaks the ends and the middle of every piece that has to be halved."""
        starts, length = self._pieces(breaks)
        found = [breaks]
        while (misfits := self._misfits(starts, length)).any():
            starts = starts.only(misfits)
            self._require_few(starts)
            half = length[misfits] / 2
            middles = starts._replace(at=starts.at + half)
            found += [starts, middles, starts._replace(at=middles.at + half)]
            starts = Places(np.tile(starts.curve, 2), np.append(starts.at, middles.at))
            length = np.tile(half, 2)
        return Places.joined(found)


def _ends_in_pole(values: Floats) -> Bools:
    """Mark the pieces with an end like that of 1 / t."""
    ends = np.abs(values[..., [0, -1]])
    inner = np.abs(values[..., [1, -2]])
    return np.asarray((ends > _POLE * np.maximum(inner, 1)).any(axis=-1))


@cache
def _polynomials(count: int) -> Floats:
    """Return an orthonormal basis of polynomials on so many even samples."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), _DEGREE)
    return np.asarray(np.linalg.qr(powers)[0], dtype=float)
