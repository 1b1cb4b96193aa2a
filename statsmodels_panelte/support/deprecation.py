"""Giving an argument a better name without breaking the programs that use the old one."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

from .errors import PanelDataError, users_frame

T = TypeVar("T")


def renamed_argument(
    old: str, new: str, since: str
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Let a function go on accepting the keyword `old`, which is now called `new`.

    Using the old name issues a ``FutureWarning`` that points at the user's line.
    `since` is the release that changed the name.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @wraps(function)
        def accepting_both(*args: Any, **kwargs: Any) -> T:
            if old in kwargs:
                if new in kwargs:
                    raise PanelDataError(
                        f"`{old}` is the old name of `{new}`, and both were given. Remove "
                        f"`{old}`."
                    )
                warnings.warn(
                    f"`{old}` has been called `{new}` since release {since}. The old name "
                    "still works.",
                    FutureWarning,
                    stacklevel=users_frame()[1],
                )
                kwargs[new] = kwargs.pop(old)
            return function(*args, **kwargs)

        return accepting_both

    return decorate
