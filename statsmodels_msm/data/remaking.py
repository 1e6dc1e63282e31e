"""A check that a partition that Dask makes again holds what it held when it was first read."""

import zlib
from operator import getitem
from typing import Any

import pandas as pd

from statsmodels_msm.data.table import with_index
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.parts import Parts


def as_first_read(partitions: Parts[Any]) -> Parts[pd.DataFrame]:
    """Return the same frames. One that is lost and comes back changed fails all that needs it."""
    read = partitions.derive(_with_digest)
    digests: Parts[int] = Parts(read.apply(getitem, 1))
    return read.derive(_unchanged, digests, Parts(range(len(read))))


def _with_digest(partition: Any) -> tuple[pd.DataFrame, int]:
    """Digest the rows in their order, since what is derived from them refers to their positions."""
    frame = with_index(partition)
    digest = 0
    for name, column in frame.items():
        digest = zlib.crc32(repr((name, column.dtype)).encode(), digest)
        digest = zlib.crc32(_hashes(column), digest)
    return frame, digest


def _hashes(column: pd.Series) -> bytes:
    try:
        hashes = pd.util.hash_pandas_object(column, index=False)
    except (TypeError, ValueError, NotImplementedError):  # cells that hold lists or the like
        hashes = pd.util.hash_pandas_object(pd.Series(list(map(ascii, column))), index=False)
    return hashes.to_numpy().tobytes()


def _unchanged(read: tuple[pd.DataFrame, int], first: int, place: int) -> pd.DataFrame:
    frame, digest = read
    if digest != first:
        raise DataError(
            f"Partition {place} of the Dask table was lost with its worker, and came back with "
            "other rows, or in another order. Its files have changed, or a step that makes it is "
            "random or shuffles. Write the table once with to_parquet(), and build the model again "
            "from those files."
        )
    return frame
