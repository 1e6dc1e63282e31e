"""One value for each partition of the subjects, kept wherever that partition is.

Functions must not alter a part, or depend on anything but their arguments: a lost worker's parts
are made again by the same calls.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Generic, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Parts(Generic[Part]):
    """Parts in this process. An argument that is itself `Parts` is taken part by part."""

    held: Sequence[Any]

    def __len__(self) -> int:
        return len(self.held)

    @property
    def is_whole(self) -> bool:
        """Whether there is one part, in this process, as for a pandas table."""
        return type(self) is Parts and len(self) == 1

    @property
    def is_open(self) -> bool:
        """Whether the parts can still be reached."""
        return True

    def apply(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Return `function(part, *arguments)` for each part. The results must be small."""
        return [function(*own) for own in self._by_part(arguments)]

    def derive(self, function: Callable[..., Result], *arguments: Any) -> "Parts[Result]":
        """Do the same, but leave each result beside its part."""
        return Parts(self.apply(function, *arguments))

    def ask(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Return `function(part, *arguments)` of the only part."""
        (result,) = self.apply(function, *arguments)
        return result

    def joined(self, function: Callable[..., Result], *arguments: Any) -> "Parts[Result]":
        """Make one part, `function(all the parts, *arguments)`. It must fit on one worker."""
        return Parts([list(self.held)]).derive(function, *arguments)

    def keep(self, value: Any) -> None:
        """Say that many calls will have this argument, which is large and does not change."""

    def pick(self, positions: Sequence[int]) -> "Parts[Part]":
        """Return some of the parts. One may be taken several times."""
        return replace(self, held=[self.held[at] for at in positions])

    def _by_part(self, arguments: Sequence[Any]) -> list[list[Any]]:
        return [
            [part, *(one.held[at] if isinstance(one, Parts) else one for one in arguments)]
            for at, part in enumerate(self.held)
        ]


def added(values: Sequence[Any]) -> Any:
    """Add up what the parts returned. Tuples are added member by member."""
    first = values[0]
    if len(values) == 1 or not isinstance(first, tuple):
        return reduce(add, values)
    members = map(added, zip(*values, strict=True))
    return first._make(members) if hasattr(first, "_make") else tuple(members)
