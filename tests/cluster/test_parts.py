"""Parts on a cluster behave as parts in this process do."""

from collections import namedtuple
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm._messages import warn
from statsmodels_msm.data.remaking import as_first_read
from statsmodels_msm.exceptions import DataError, DataWarning
from statsmodels_msm.numerics.parts import Parts

Pair = namedtuple("Pair", "low high")


@pytest.fixture
def parts(client):
    from statsmodels_msm.data.cluster import ClusterParts

    return ClusterParts(client.map(np.arange, [2, 0, 4]), client)


def test_arguments_arrive_whole_or_part_by_part(parts):
    local = Parts([np.arange(n) for n in (2, 0, 4)])
    for own in (local, parts):
        doubled = own.derive(np.multiply, 2)
        totals = own.apply(lambda x, pair, y: int((x + y).sum()) + pair.high, Pair(0, 10), doubled)
        assert totals == [13, 10, 28]


def test_warnings_come_once_and_the_first_error_is_raised(parts):
    def check(values):
        warn("odd", DataWarning)
        if len(values) != 2:
            raise DataError(f"{len(values)} values")

    for made in (parts, parts.derive(check), parts.derive(check).joined(len)):
        with pytest.warns(DataWarning) as caught, pytest.raises(DataError, match="0 values"):
            made.apply(check if made is parts else repr)
        assert len(caught) == 1


def test_a_warning_in_the_making_of_parts_is_not_repeated(parts):
    made = parts.derive(lambda _: warn("odd", DataWarning))
    with pytest.warns(DataWarning):
        made.apply(bool)
    made.apply(bool)


def test_parts_are_picked_and_joined(parts):
    assert parts.pick([2, 0, 2]).joined(np.concatenate).apply(len) == [10]
    assert parts.apply(lambda _, own: own.low, Parts([Pair(n, 0) for n in (5, 6, 7)])) == [5, 6, 7]


def test_dask_knows_the_size_of_a_part(parts, client):
    big = parts.derive(lambda _: Parts([{"x": np.zeros(10_000)}]))
    big.apply(bool)
    sizes = client.nbytes([one.key for one in big.held], summary=False)
    assert all(80_000 <= size < 90_000 for size in sizes.values())


def test_each_large_call_has_its_own_arguments(parts):
    made = [parts.derive(lambda _, big: big[0], np.full(20_000, at)) for at in range(2)]
    for at, own in enumerate(made):
        assert [one.result(timeout=20).value for one in own.held] == [at] * 3


def test_a_kept_argument_is_not_sent_again(parts):
    big = np.arange(20_000)
    parts.keep(big)
    later = parts.derive(len)
    assert len(later._call(np.add, [big], 3)[0]) < 1000
    assert later.apply(lambda at, step, own: own[at + step], 1, big) == [3, 1, 5]
    assert later.joined(lambda sizes, own: own[sizes].sum(), big).ask(int) == 6


@dataclass(frozen=True)
class Forgetful(Parts):
    """Parts that are made again from their source whenever they are needed."""

    def derive(self, function, *arguments):
        calls = self._by_part(arguments)
        return replace(self, held=[lambda c=call: function(c[0](), *c[1:]) for call in calls])

    def apply(self, function, *arguments):
        return [make() for make in self.derive(function, *arguments).held]


CHANGES = {
    "a number": lambda frame: frame.assign(x=[0.5, np.nextafter(1.5, 2)]),
    "a text": lambda frame: frame.assign(site=["a", "c"]),
    "a list": lambda frame: frame.assign(codes=[[1], [2, 4]]),
    "ids in the index": lambda frame: frame.rename(index={8: 9}),
    "the order of levels": lambda frame: frame.assign(
        site=frame.site.cat.set_categories(["b", "a"])
    ),
    "the order of rows": lambda frame: frame[::-1],
    "fewer rows": lambda frame: frame[:1],
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_partition_that_comes_back_changed_is_refused(change):
    columns = {"x": [0.5, 1.5], "site": pd.Categorical(["a", "b"]), "codes": [[1], [2, 3]]}
    source = [pd.DataFrame(columns, pd.Index([7, 8], name="id"))] * 2
    frames = as_first_read(Forgetful([lambda: source[0].copy(), lambda: source[1].copy()]))
    assert frames.apply(len) == [2, 2]
    source[1] = change(source[1])
    with pytest.raises(DataError, match=r"Partition 1 .* other rows"):
        frames.apply(len)
