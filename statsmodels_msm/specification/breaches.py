"""The error for rows that break a rule, in a form that adds up over the parts of a table."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from statsmodels_msm._messages import counted
from statsmodels_msm.exceptions import DataError

ROWS_SHOWN = 5


class Breach(NamedTuple):
    """A rule, how many rows break it, a line for each of the first few, and the remedy."""

    rule: str
    rows: int
    lines: list[str]
    remedy: str

    def error(self, complete: bool = True) -> DataError:
        """Word it. The count is not `complete` if some rows were never checked."""
        count = counted(self.rows, "row") if complete else f"at least {counted(self.rows, 'row')}"
        which = "" if len(self.lines) == self.rows else ", such as"
        head = f"{self.rule} Broken in {count}{which}:"
        error = DataError("\n".join([head, *self.lines, self.remedy]))
        vars(error)["breach"] = self
        return error


def earliest(failures: Sequence[tuple[Any, Collection[str]]]) -> Exception:
    """Return the whole table's error, from each failed part's and the rules that it had kept."""
    breaches: list[Any] = [getattr(error, "breach", None) for error, _ in failures]
    rules = [breach and breach.rule for breach in breaches]

    def all_reached(rule: str) -> bool:
        return all(
            own == rule or rule in kept for own, (_, kept) in zip(rules, failures, strict=True)
        )

    rule = next(filter(all_reached, filter(None, dict.fromkeys(rules))), rules[0])
    if rule is None:
        return failures[0][0]
    alike = [breach for breach in breaches if breach and breach.rule == rule]
    lines = [line for breach in alike for line in breach.lines][:ROWS_SHOWN]
    fullest = max((breach.remedy for breach in alike), key=len)
    whole = Breach(rule, sum(breach.rows for breach in alike), lines, fullest)
    return whole.error(all_reached(rule))
