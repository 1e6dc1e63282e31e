"""Writing and reading files."""

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any, TypeVar

from statsmodels_msm.exceptions import DataError, SpecificationError

Saved = TypeVar("Saved")

_PROTOCOL = 4


def save(thing: object, target: Any) -> None:
    """Write to an open file, or to a path, whose old content stays until all is written."""
    try:
        data = pickle.dumps(thing, _PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
        raise SpecificationError(
            f"A formula uses something that cannot be saved ({error}). Define it in a "
            "module that can be imported, or store its values as a column."
        ) from error
    if hasattr(target, "write"):
        target.write(data)
        return
    path = Path(target).resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            if path.exists():
                shutil.copymode(path, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def load(kind: type[Saved], source: Any) -> Saved:
    """Read from an open file or a path."""
    data = source.read() if hasattr(source, "read") else Path(source).read_bytes()
    try:
        thing = pickle.loads(data)
    except (pickle.UnpicklingError, EOFError) as error:
        raise DataError(f"The file is cut short, or was not written by save(): {error}.") from error
    if not isinstance(thing, kind):
        raise DataError(f"The file holds a {type(thing).__name__}, not a {kind.__name__}.")
    return thing
