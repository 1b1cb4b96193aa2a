"""The saved format.

A saved result is a pickle in which each of our objects is a format version, a
class name and a dict. The only name of ours that a file refers to is `blank`
in this module, so classes may move, but `blank` may not. To change a class's
attributes, raise `FORMAT_VERSION` and give the class an `_upgraded`. To rename it,
list the old name in its `_former_names`.
"""

from __future__ import annotations

import os
import pickle
import re
import shutil
import sys
import uuid
from functools import cached_property
from pathlib import Path
from typing import IO, Any, ClassVar, cast

import numpy as np
import pandas as pd

from .errors import PanelDataError
from .types import File, State

FORMAT_VERSION = 3

_CLASSES: dict[str, type] = {}
# Under protocol 5, numpy 1 writes arrays through a name that numpy 2 deprecates.
_PROTOCOL = 4


def blank(version: int, name: str) -> Any:
    """Create the empty object that unpickling then fills."""
    if version > FORMAT_VERSION:
        raise PanelDataError(
            f"The file has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade statsmodels-panelte."
        )
    return object.__new__(_CLASSES[name])


class Stored:
    """Base of every class that a saved result may hold."""

    _former_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        names = (cls.__name__, *vars(cls).get("_former_names", ()))
        for name in names if cls._is_ours() else ():
            if _CLASSES.setdefault(name, cls) is not cls:
                raise TypeError(f"Two stored classes are named {name}.")

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        """Turn the attributes of format `version` into those of the next.

        The objects that they hold have been upgraded already.
        """
        return state

    @classmethod
    def _is_ours(cls) -> bool:
        return cls.__module__.startswith("statsmodels_panelte.")

    def _stored_state(self) -> State:
        """Return the attributes to save: all but those that can be recomputed."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __reduce__(self) -> tuple[Any, ...]:
        state = (FORMAT_VERSION, self._stored_state())
        if self._is_ours():
            return blank, (FORMAT_VERSION, type(self).__name__), state
        return object.__new__, (type(self),), state

    def __setstate__(self, saved: tuple[int, State]) -> None:
        version, state = saved
        for step in range(version, FORMAT_VERSION):
            state = self._upgraded(step, state)
        vars(self).update(state)


class Foreign(Stored):
    """A user's own object, such as a function or a learner.

    It is saved as bytes and unpacked on first use, so that a result still
    loads where the object's code is absent.
    """

    def __init__(self, value: object, label: str) -> None:
        self.label = label
        self.box = [value]
        self.packed: bytes | None = None
        self.python = tuple(sys.version_info[:2])

    def _stored_state(self) -> State:
        import cloudpickle

        packed = self.packed
        if packed is None and self.box:
            try:
                packed = cloudpickle.dumps(self.box[0])
            except Exception:  # get() explains the gap, should it ever matter
                packed = None
        return {**vars(self), "box": [], "packed": packed}

    def get(self) -> Any:
        """Return the object, or say why a loaded result no longer has it."""
        if not self.box:
            try:
                self.box = [self._unpack()]
            except Exception as error:
                raise PanelDataError(
                    f"{self.label} could not be restored from the saved result "
                    f"({error}). Define it in this program, or fit the model again."
                ) from error
        return self.box[0]

    def _unpack(self) -> Any:
        if self.packed is None:
            raise pickle.UnpicklingError("it cannot be pickled")
        # Bytecode from another Python may crash the interpreter.
        if self.python != sys.version_info[:2] and b"CodeType" in self.packed:
            raise pickle.UnpicklingError("its code is for another version of Python")
        return pickle.loads(self.packed)


def libraries() -> str:
    """Name the versions whose objects a file holds, for `read_pickle` to find."""
    return f"<pandas {pd.__version__} and numpy {np.__version__}>"


def read_pickle(source: File) -> Any:
    """Unpickle an open file or a path, and name the cause if that fails."""
    if not hasattr(source, "read"):
        with Path(source).open("rb") as file:
            return read_pickle(file)
    source = cast("IO[bytes]", source)
    name = getattr(source, "name", None) or "The file"
    start = source.tell() if getattr(source, "seekable", bool)() else None
    try:
        return pickle.load(source)
    except PanelDataError:
        raise
    except (pickle.UnpicklingError, EOFError) as error:
        raise PanelDataError(
            f"{name} is damaged, or not a saved result ({error}). Save it again."
        ) from error
    except (TypeError, AttributeError, ImportError, ValueError, RuntimeError) as error:
        noted = None
        if start is not None:
            source.seek(start)
            noted = re.search(rb"<(pandas [\w.+]+ and numpy [\w.+]+)>", source.read())
        raise PanelDataError(
            f"{name} holds objects that cannot be rebuilt here ({error}). "
            + _other_versions(error, noted[1].decode() if noted else None)
        ) from error


def _other_versions(error: Exception, saved: str | None) -> str:
    here = libraries()[1:-1]
    missing = (getattr(error, "name", None) or "").split(".")[0]
    if isinstance(error, ImportError) and missing not in ("", "pandas", "numpy"):
        return f"Install {missing}, which was present when it was saved."
    if saved == here:
        return "It is damaged, or needs a class of your own: define that first."
    cause = (
        f"was saved under {saved}"
        if saved
        else "was probably saved under a newer pandas"
    )
    return (
        f"It {cause}, and this is {here}. pandas cannot read what a newer version wrote: "
        "upgrade pandas, or fit the model again here."
    )


def write_pickle(value: object, target: File) -> None:
    """Pickle to an open file or to a path.

    An ordinary file is replaced only once the new one is complete. A pipe or a device
    is written to, and a file that the user may not write is left alone.
    """
    if hasattr(target, "write"):
        target.write(pickle.dumps(value, _PROTOCOL))
        return
    path = Path(target)
    if path.exists() and not path.is_file():
        path.write_bytes(pickle.dumps(value, _PROTOCOL))
        return
    if path.exists():
        path.open("ab").close()  # This raises if the file is write-protected.
    try:
        _replace_file(value, path.resolve())
    except PermissionError:  # The file may be writable though its folder is not.
        path.write_bytes(pickle.dumps(value, _PROTOCOL))
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(target)) from None


def _replace_file(value: object, path: Path) -> None:
    """Pickle to a temporary file beside `path`, and then give it that name."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as file:
            pickle.dump(value, file, _PROTOCOL)
        if path.exists():
            shutil.copymode(path, scratch)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
