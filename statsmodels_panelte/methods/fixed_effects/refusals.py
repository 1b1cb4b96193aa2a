"""Members that a kind of result inherits, but that would be wrong for it."""

from typing import Any, NoReturn

from ...inference.hypotheses import NotAvailable


class _Refused:
    """A member that raises `NotAvailable`. ``hasattr`` is false for it, on the class too."""

    def __init__(self, reason: str) -> None:
        self.reason = self.__doc__ = reason

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> NoReturn:
        raise NotAvailable(f"`{self.name}` is not offered here. {self.reason}")


def refused(reason: str) -> Any:
    """Return a stand-in for an inherited member, which says why it does not apply."""
    return _Refused(reason)
