"""Cautions: the reasons to look twice at a fit, kept as data until they are shown.

A kind of caution is declared by decorating the function that words it::

    @caution(FewClustersWarning)
    def few_clusters(count: int, column: str, cure: Cure) -> str:
        return f"There are only {count} clusters in {column!r}. Use {cure}."

Calling ``few_clusters(12, "state", Cure(cov_type="cluster-crv2"))`` then returns a
`Caution`, which holds those values. Code that needs to know what a caution is about
reads its `kind` and `values`, and never its sentence.
"""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Generic, ParamSpec

from .errors import PanelWarning, users_frame
from .storage import Stored
from .types import State

P = ParamSpec("P")


class Cure(Stored):
    """The options to refit with, so that a caution's fault is gone.

    They may be options of the model or of ``fit``, or a new ``formula``. A value of None
    removes an option. In a sentence, a cure reads as the user would type it.
    """

    def __init__(self, **options: Any) -> None:
        self.options = options

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())

    def __repr__(self) -> str:
        return f"Cure({self})"


@dataclass(frozen=True, eq=False)
class Caution(Stored):
    """One reason to look twice at a fit. ``str()`` gives its sentence.

    Attributes
    ----------
    kind : str
        The name of the function that words it.
    values : dict
        That function's arguments. They outlive ``remove_data``, so they are counts,
        names and the few labels that the sentence shows, and never one for each unit.
    saved_text : str or None
        The sentence at the time of saving. A later release may word the kind otherwise,
        or no longer have it, and a saved result still says what it said.
    """

    kind: str
    values: dict[str, Any]
    saved_text: str | None = None

    @property
    def category(self) -> type[PanelWarning]:
        """The class of the warning that it is issued as."""
        return KINDS[self.kind].category if self.kind in KINDS else PanelWarning

    @property
    def cures(self) -> list[Cure]:
        """The refits that it recommends, each of which should work alone."""
        return [value for value in self.values.values() if isinstance(value, Cure)]

    def is_a(self, *kinds: "Kind") -> bool:
        """Tell whether it is of one of these kinds."""
        return any(self.kind == kind.name for kind in kinds)

    def with_values(self, **changes: Any) -> "Caution":
        """Return the same kind of caution with some other values."""
        return replace(self, values=self.values | changes, saved_text=None)

    def __str__(self) -> str:
        return self.saved_text or KINDS[self.kind].wording(**self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Caution) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def _stored_state(self) -> State:
        return {**vars(self), "saved_text": str(self)}


class Kind(Generic[P]):
    """A kind of caution. Calling it with its values returns a `Caution`."""

    def __init__(self, category: type[PanelWarning], wording: Callable[P, str]) -> None:
        self.name, self.category, self.wording = wording.__name__, category, wording
        self.signature, self.__doc__ = inspect.signature(wording), wording.__doc__

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Caution:
        """Record the values, and leave the wording for later."""
        values = self.signature.bind(*args, **kwargs)
        values.apply_defaults()
        return Caution(self.name, dict(values.arguments))


#: Every kind of caution, by its name.
KINDS: dict[str, Kind] = {}


def caution(category: type[PanelWarning]) -> Callable[[Callable[P, str]], Kind[P]]:
    """Declare a kind of caution, given the function that words it."""

    def declare(wording: Callable[P, str]) -> Kind[P]:
        kind = Kind(category, wording)
        if KINDS.setdefault(kind.name, kind) is not kind:
            raise TypeError(f"Two kinds of caution are named {kind.name}.")
        return kind

    return declare


def from_sentences(sentences: Iterable[Caution | str]) -> list[Caution]:
    """Upgrade the warnings of saved formats 1 and 2, which were bare sentences."""
    return [Caution("saved", {}, s) if isinstance(s, str) else s for s in sentences]


_HELD: ContextVar[list[Caution] | None] = ContextVar("held warnings", default=None)


def warn(caution: Caution) -> None:
    """Issue a caution as a warning that points at the user's own line."""
    if (held := _HELD.get()) is not None:
        held.append(caution)
    else:
        warnings.warn(str(caution), caution.category, stacklevel=users_frame()[1])


@contextmanager
def held_warnings() -> Iterator[list[Caution]]:
    """List this thread's cautions instead of issuing them, without changing any filter."""
    held: list[Caution] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)
