"""Code that is written for one table, run on its parts as if each saw the whole.

Where such code needs to know something of the whole table, it asks a question: it hands over a
summary of its own rows, and a function that decides from the `pooled` summaries. For a table in
one part, that is a plain call. Under `together`, each part notes the question and goes on with a
guess. One worker then decides the questions in order, and the parts that guessed wrongly start
again, knowing more. So no part waits for another, and a lost one can be made again.

Every part must ask the same questions in the same order: ask none under a condition that only
the part's own rows decide. `decide` may raise, but only `awaited` lets it warn.
"""

import operator
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from statsmodels_msm._messages import warn, withheld
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.breaches import earliest

Answer = TypeVar("Answer")


def agreed(decide: Callable[..., Answer], *own: Any) -> Answer:
    """Ask a question that a part can usually answer alone. Answers must compare by `==`."""
    return _ask(decide, own, lambda: decide(*own))


def unusual(decide: Callable[..., Answer | None], *own: Any) -> Answer | None:
    """Ask one whose answer is usually None."""
    return _ask(decide, own, lambda: None)


def awaited(decide: Callable[..., Answer], *own: Any) -> Answer:
    """Ask one whose answer no part could guess. The work before it is done again."""
    return _ask(decide, own, _stop)


def anywhere(found: Any) -> bool:
    """Say whether something holds in any part."""
    return agreed(bool, int(bool(found)))


def distinct(items: Iterable[Any]) -> list[Any]:
    """List the distinct items of all the parts, in order."""
    return agreed(lambda every: sorted(set(every)), list(items))


def total(number: Any) -> Any:
    """Add up a number, or a tuple of numbers."""
    return awaited(_itself, number)


def extent(values: Floats) -> tuple[float, float]:
    """Return the least and the greatest of all the parts' values, which must be some."""
    ends = [float(values.min()), float(values.max())] if len(values) else []
    ends = awaited(sorted, ends)
    return ends[0], ends[-1]


def counted_before(count: int) -> tuple[int, int]:
    """Add up a count over the parts before this one, and over all."""
    counts = awaited(_itself, [count])
    attempt = _running.get()
    return sum(counts[: attempt.place if attempt else 0]), sum(counts)


def is_divided() -> bool:
    """Say whether there are other parts, so that a summary is worth making small."""
    return _running.get() is not None


def note_kept(rule: str) -> None:
    """Note that no row of this part breaks a rule."""
    if attempt := _running.get():
        attempt.kept.add(rule)


def pooled(summaries: list[Any]) -> Any:
    """Add numbers; join lists, arrays and frames; and pool tuples and dicts item by item."""
    first = summaries[0]
    if isinstance(first, tuple):
        return tuple(pooled(list(items)) for items in zip(*summaries, strict=True))
    if isinstance(first, dict):
        items: dict[Any, list[Any]] = {}
        for key, item in chain.from_iterable(one.items() for one in summaries):
            items.setdefault(key, []).append(item)
        return {key: pooled(own) for key, own in items.items()}
    if isinstance(first, list):
        return list(chain.from_iterable(summaries))
    if isinstance(first, np.ndarray):
        return np.concatenate(summaries)
    if isinstance(first, pd.Categorical):  # of one column type, and so with the same levels
        return pd.Categorical.from_codes(
            pooled([one.codes for one in summaries]), dtype=first.dtype
        )
    if isinstance(first, pd.DataFrame):
        return pd.concat(summaries)
    return reduce(operator.add, summaries)


def together(parts: Parts[Any], function: Callable[..., Answer], *arguments: Any) -> Parts[Answer]:
    """Derive from each part by a function that may ask questions, warn, or refuse rows."""
    if len(parts) == 1:
        return parts.derive(function, *arguments)
    places: Parts[int] = Parts(range(len(parts)))
    verdict: Parts[_Verdict] = Parts([_Verdict([], set(places.held))])
    attempts: Parts[Any] = Parts([None] * len(parts))
    while True:
        to_each = verdict.pick([0] * len(parts))
        attempts = parts.derive(_attempt, places, attempts, to_each, function, *arguments)
        verdict = attempts.derive(_without_result).joined(_judge, verdict)
        (public,) = verdict.apply(lambda own: own._replace(answers=[]))  # they may hold rows
        for message, category in public.warnings:
            warn(message, category)
        if public.error is not None:
            raise public.error
        if not public.mistaken:
            return attempts.derive(_result)


def concluded(parts: Parts[Any], function: Callable[..., Answer], *arguments: Any) -> Answer:
    """Return the result of such a function, which is small and the same for every part."""
    return together(parts, function, *arguments).pick([0]).apply(_itself)[0]


class _Stop(BaseException):
    """Ends an attempt that cannot go on without an answer."""


def _stop() -> Any:
    raise _Stop


@dataclass
class _Question:
    decide: Callable[..., Any]
    own: tuple[Any, ...]
    guess: Any = _Stop  # if there was none


@dataclass
class _Attempt:
    """How far one part got, with the answers that were known."""

    place: int
    answers: list[Any]
    asked: int = 0
    questions: dict[int, _Question] = field(default_factory=dict)  # those with no answer yet
    kept: set[str] = field(default_factory=set)
    warnings: list[tuple[str, type[Warning]]] = field(default_factory=list)
    error: Exception | None = None
    result: Any = None


class _Verdict(NamedTuple):
    """The answers so far, and the parts that must start again; or else how it all ended."""

    answers: list[Any]
    mistaken: set[int]
    warnings: Iterable[tuple[str, type[Warning]]] = ()
    error: Exception | None = None


_running: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


def _ask(decide: Callable[..., Any], own: tuple[Any, ...], guess: Callable[[], Any]) -> Any:
    attempt = _running.get()
    if attempt is None:
        return decide(*own)
    at = attempt.asked
    attempt.asked += 1
    if at < len(attempt.answers):
        return attempt.answers[at]
    question = attempt.questions[at] = _Question(decide, own)
    try:
        question.guess = guess()
    except Exception:  # which says nothing of the whole table
        _stop()
    return question.guess


def _attempt(
    part: Any, place: int, last: _Attempt, verdict: _Verdict, function: Any, *arguments: Any
) -> _Attempt:
    if place not in verdict.mistaken:
        return last
    attempt = _Attempt(place, verdict.answers)
    token = _running.set(attempt)
    try:
        with withheld(Warning) as attempt.warnings:
            attempt.result = function(part, *arguments)
    except _Stop:
        pass
    except MemoryError:
        raise
    except Exception as error:  # which counts only if its guesses were right
        attempt.error = error
    finally:
        _running.reset(token)
    return attempt


def _judge(attempts: list[_Attempt], before: _Verdict) -> _Verdict:
    """Decide the questions in order, up to one that some part got wrong."""
    answers = list(before.answers)
    while all(len(answers) < one.asked for one in attempts):
        questions = [one.questions[len(answers)] for one in attempts]
        _require_in_step(len({_name(one.decide) for one in questions}) == 1)
        answer = questions[0].decide(*pooled([one.own for one in questions]))
        answers.append(answer)
        guesses = enumerate(one.guess for one in questions)
        if mistaken := {at for at, guess in guesses if guess is _Stop or guess != answer}:
            return _Verdict(answers, mistaken)
    ended = [one for one in attempts if one.asked == len(answers)]
    if failed := [one for one in ended if one.error is not None]:
        error = earliest([(one.error, one.kept) for one in failed])
        return _Verdict(answers, set(), failed[0].warnings, error)
    _require_in_step(len(ended) == len(attempts))
    return _Verdict(answers, set(), dict.fromkeys(pooled([one.warnings for one in attempts])))


def _name(decide: Any) -> str:
    return str(getattr(decide, "func", decide).__qualname__)


def _require_in_step(alike: bool) -> None:
    if not alike:
        raise RuntimeError("The partitions asked different questions. Please report this fault.")


def _without_result(attempt: _Attempt) -> _Attempt:
    return replace(attempt, answers=[], result=None)


def _result(attempt: _Attempt) -> Any:
    return attempt.result


def _itself(value: Any) -> Any:
    return value
