"""From the user's table, which may be in partitions, to parts that hold whole subjects.

The parts have the same dtypes, none is empty, and each has a range of ids that follows the one
before. So end to end they are the table that pandas would hold, sorted by subject. Only a frailty
moves subjects after that, to keep its levels whole.
"""

import operator
import sys
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statsmodels_msm.data.copies import concatenated
from statsmodels_msm.data.dtypes import unify_dtypes
from statsmodels_msm.data.remaking import as_first_read
from statsmodels_msm.data.table import Table, factorize, is_dask, with_index
from statsmodels_msm.numerics.arrays import Ints, first_of_run
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification.agreement import anywhere, together, unusual
from statsmodels_msm.specification.labels import plain

_WORTH_A_TASK = 250_000  # rows: a pass over fewer takes little longer than Dask does to start it
_IDS_SAMPLED = 64  # of each partition, to choose ranges of about equal size


def read_tables(data: Any, subject: Any) -> Parts[Table]:
    """Return a table's parts. Those of a Dask DataFrame stay on the current client's workers."""
    if isinstance(data, Parts):
        return _by_subject(_as_tables(data, subject), None)
    if not is_dask(data):
        return Parts([Table(with_index(data), subject)])
    client = _current_client()
    if client is None:  # Dask then computes in this process, where one part is the fastest
        frames: Parts[Any] = Parts(sys.modules["dask"].compute(*data.to_delayed()))
        return _as_tables(frames, subject).joined(_joined)
    from statsmodels_msm.data.cluster import ClusterParts

    frames = as_first_read(ClusterParts(client.compute(data.to_delayed()), client))
    tables = _as_tables(frames, subject)
    return _by_subject(tables, sum(client.nthreads().values()))


def _current_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed.get_client() if distributed else None
    except ValueError:
        return None


def _as_tables(partitions: Parts[Any], subject: Any) -> Parts[Table]:
    return together(partitions, _as_table, subject, Parts(range(len(partitions))))


def _as_table(partition: Any, subject: Any, place: int) -> Table:
    frame = with_index(partition)
    unify_dtypes(frame)
    if unusual(_may_repeat, [_label_range(frame.index)] if len(frame) else []):
        return Table(frame, subject, partition=np.full(len(frame), place, dtype=np.int32))
    return Table(frame, subject)


def _label_range(index: pd.Index) -> tuple[Any, Any]:
    try:
        return index.min(), index.max()
    except TypeError:
        return None, None


def _may_repeat(ranges: list[tuple[Any, Any]]) -> bool | None:
    """Say whether two partitions may share a row's label, as Parquet files that start at 0 do."""
    try:
        apart = all(one[1] < following[0] for one, following in pairwise(sorted(ranges)))
    except TypeError:  # labels with no order
        apart = False
    return None if apart else True


class _Range(NamedTuple):
    """A partition's number of rows, and some of its ids, from the least to the greatest."""

    rows: int
    ids: list[Any]


def _ids(table: Table) -> tuple[Ints, pd.Index]:
    """Return codes and distinct ids. Ids that might be taken for each other are spelt alike."""
    column = table.column(table.subject, "`subject`")
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    dtype = column.dtype.categories.dtype if categorical else column.dtype
    if dtype.kind in "biufmM":
        if not categorical and not column.hasnans and column.is_monotonic_increasing:  # is faster
            first = first_of_run(column.to_numpy())
            return np.cumsum(first) - 1, pd.Index(column[first])
        codes, ids = pd.factorize(column)
        return codes, ids.astype(dtype)
    codes, values = factorize(column)
    labels = list(map(plain, values))
    if anywhere(any(isinstance(label, str) for label in labels)):
        labels = [str(label).strip() for label in labels]
    return codes, pd.Index(labels, dtype=object)


def _range(table: Table) -> _Range:
    ids = _ids(table)[1].sort_values()
    places = np.linspace(0, len(ids) - 1, min(len(ids), _IDS_SAMPLED)).round().astype(int)
    return _Range(len(table.frame), list(ids[places]))


def _by_subject(tables: Parts[Table], threads: int | None) -> Parts[Table]:
    """Move rows so that each part has a range of ids. If they are sorted, only the ends move."""
    sizes = tables.apply(lambda table: len(table.frame))
    tables = tables.pick([at for at, size in enumerate(sizes) if size] or [0])
    if (count := len(tables)) == 1:
        return tables
    ranges = together(tables, _range).apply(lambda own: own)
    if threads:
        rounds = max(sum(sizes) // (_WORTH_A_TASK * threads), 1)
        count = min(count, rounds * threads)
    cuts = _cuts([own for own in ranges if own.ids], count)
    targets = [_targets(own, cuts) for own in ranges]
    return exchanged(together(tables, _split, cuts, Parts(targets)), targets)


def exchanged(split: Parts[dict[int, Table]], targets: Sequence[Iterable[int]]) -> Parts[Table]:
    """Make new parts from the rows that each old one has for each of its `targets`."""
    moves = [(at, to) for at, own in enumerate(targets) for to in own]
    pieces = split.pick([at for at, _ in moves])
    pieces = pieces.derive(operator.getitem, Parts([to for _, to in moves]))
    arriving: dict[int, list[int]] = {}
    for piece, (_, to) in enumerate(moves):
        arriving.setdefault(to, []).append(piece)
    joined = [pieces.pick(arriving[to]).joined(_joined) for to in sorted(arriving)]
    return replace(joined[0], held=[one.held[0] for one in joined])


def _cuts(ranges: list[_Range], count: int) -> list[Any]:
    """Choose the least id of each part but the first, for at most so many of about equal size."""
    ranges = sorted(ranges, key=lambda own: (own.ids[0], own.ids[-1]))
    if all(one.ids[-1] <= following.ids[0] for one, following in pairwise(ranges)):
        marks = [(own.ids[0], float(own.rows)) for own in ranges]
    else:
        marks = sorted((one, own.rows / len(own.ids)) for own in ranges for one in own.ids)
    if len(marks) > count:
        before = np.cumsum([0, *(rows for _, rows in marks)])
        shares = np.arange(count) * before[-1] / count
        nearest = np.interp(shares, before[:-1], np.arange(len(marks))).round().astype(int)
        marks = [marks[at] for at in nearest]
    return list(dict.fromkeys(one for one, _ in marks))[1:]


def _targets(own: _Range, cuts: list[Any]) -> range:
    """List the parts that a partition's rows may go to."""
    if not own.ids:
        return range(1)
    return range(bisect_right(cuts, own.ids[0]), bisect_right(cuts, own.ids[-1]) + 1)


def _split(table: Table, cuts: list[Any], targets: range) -> dict[int, Table]:
    """Return the rows for each part. Those with no id go to the last."""
    codes, ids = _ids(table)
    if len(targets) == 1:
        return {targets[0]: table}
    of_ids = pd.Index(cuts, dtype=ids.dtype).searchsorted(ids, side="right")
    target = np.append(of_ids, targets[-1])[codes]
    if (np.diff(target) < 0).any():
        order = np.argsort(target, kind="stable")
        table = table.take(order)
        target = target[order]
    edges = np.searchsorted(target, [*targets, targets.stop])
    pieces = zip(targets, pairwise(edges), strict=True)
    return {to: table.take(slice(start, end)) for to, (start, end) in pieces}


def _joined(tables: list[Table]) -> Table:
    frames = [table.frame for table in tables if len(table.frame)] or [tables[0].frame]
    frame = concatenated(frames) if len(frames) > 1 else frames[0]
    partition = _end_to_end([table.partition for table in tables])
    psu = _end_to_end([table.psu for table in tables])
    return replace(tables[0], frame=frame, partition=partition, psu=psu)


def _end_to_end(by_row: list[Ints | None]) -> Ints | None:
    given = [own for own in by_row if own is not None]
    return np.concatenate(given) if given else None
