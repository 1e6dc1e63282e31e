"""Writing and reading files."""

import io
import os
import pickle
import re
import shutil
import sys
import uuid
from pathlib import Path
from typing import Any, TypeVar

from statsmodels_msm._messages import listing, warn
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.specification.libraries import is_installed, is_private
from statsmodels_msm.storage.values import MODULE

Saved = TypeVar("Saved")

_PROTOCOL = 4
_IMPORT = re.compile(r"^ *(?:from|import) (\w[\w.]*)", re.MULTILINE)
_AS_A_COLUMN = "or store the term's values as a column, and fit again."

# Why a file may not open later, and the remedy.
_COMPILED = (
    "No source was found for {}, so the file holds compiled code, and opens only in this version "
    f"of Python. Define your functions in a file, {_AS_A_COLUMN}"
)
_BY_NAME = (
    "The file holds only the name of {}, which must be defined as it is now when the file is "
    f"opened. Use a plain function, {_AS_A_COLUMN}"
)
_PRIVATE = (
    "The file refers to {}, which is private to its package, and may not open once that is "
    f"upgraded. Use a plain function of a few numbers, {_AS_A_COLUMN}"
)


class _Writer(pickle.Pickler):
    """Notes all that the file will need, and does not hold."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, _PROTOCOL)
        self.needs: dict[str, set[str]] = {_COMPILED: set(), _BY_NAME: set(), _PRIVATE: set()}

    def persistent_id(self, thing: Any) -> None:
        if type(thing) is dict and "keyword_defaults" in thing:  # a function
            if thing["text"] is None:
                self.needs[_COMPILED].add(f"{thing['name']}()")
            for module in re.findall(_IMPORT, thing["text"] or ""):
                self._note(module, f"the module {module}")
        elif type(thing) is tuple and len(thing) == 2 and thing[0] is MODULE:
            self._note(thing[1], f"the module {thing[1]}")
        elif callable(thing) and hasattr(thing, "__qualname__"):
            module = getattr(thing, "__module__", None) or "builtins"
            self._note(module, f"{module}.{thing.__qualname__}".removeprefix("__main__."))

    def _note(self, module: str, name: str) -> None:
        if module.split(".")[0] in sys.stdlib_module_names:
            return
        if module in sys.modules and not is_installed(module):
            self.needs[_BY_NAME].add(name)
        elif is_private(module):
            self.needs[_PRIVATE].add(name)


def save(thing: object, target: Any) -> None:
    """Write to an open file, or to a path, whose old content stays until all is written."""
    data = io.BytesIO()
    writer = _Writer(data)
    try:
        writer.dump(thing)
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
        raise SpecificationError(
            f"A formula uses something that cannot be saved ({error}). Use a plain function of "
            f"numbers, {_AS_A_COLUMN}"
        ) from error
    if hasattr(target, "write"):
        target.write(data.getvalue())
    else:
        _replace(Path(target).resolve(), data.getvalue())
    for message, names in writer.needs.items():
        if names:
            warn(message.format(listing(sorted(names), quote=False)))


def _replace(path: Path, data: bytes) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            if path.exists():
                shutil.copymode(path, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:  # which would name the temporary file
        cause = f"Cannot save to {path}: {error.strerror or error}."
        if isinstance(error, PermissionError) and path.is_file():  # as on Windows, if it is open
            cause += (
                " It may be open in some program, or protected, and is left as it was. Close it, "
                "or save under another name."
            )
        raise (OSError(error.errno, cause) if error.errno else type(error)(cause)) from error
    finally:
        if temporary.exists():
            temporary.chmod(0o600)  # Windows cannot delete a read-only file
            temporary.unlink()


def load(kind: type[Saved], file: Any) -> Saved:
    """Read from an open file or a path."""
    data = file.read() if hasattr(file, "read") else Path(file).read_bytes()
    try:
        thing = pickle.loads(data)
    except (pickle.UnpicklingError, EOFError) as error:
        raise DataError(f"The file is cut short, or was not written by save(): {error}.") from error
    except (AttributeError, ImportError) as error:
        raise DataError(
            f"The file needs something that is not here: {error}. Define or install that as it "
            "was when the file was saved, and load again."
        ) from error
    if not isinstance(thing, kind):
        raise DataError(f"The file holds a {type(thing).__name__}, not a {kind.__name__}.")
    return thing
