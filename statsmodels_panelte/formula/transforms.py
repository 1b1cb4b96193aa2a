"""formulaic's transforms, with limits on the number of columns that they may build."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from ..support.errors import error_with_counts
from .limits import MAX_CELLS

#: The largest value, or length, of each argument that sets a basis's width.
_LIMITS = {"df": 500, "knots": 500, "degree": 50, "levels": 5_000}


def _limited(transform: Callable[..., Any]) -> Callable[..., Any]:
    parameters = inspect.signature(transform).parameters
    names = [name for name in parameters if not name.startswith("_")][1:]

    @stateful_transform
    def checked(data: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        for name, value in [*zip(names, args, strict=False), *kwargs.items()]:
            if name in _LIMITS and value is not None:
                width = len(value) if np.ndim(value) else value
                if width > _LIMITS[name] or width * len(data) > MAX_CELLS:
                    raise error_with_counts(
                        f"{name} = {width:,} on {len(data):,} rows is past the limits of "
                        f"{_LIMITS[name]:,} and of {MAX_CELLS:,} cells. Lower it."
                    )
        state = {"_state": _state} if "_state" in parameters else {}
        return transform(data, *args, **state, **kwargs)

    return checked


STOCK: dict[str, Any] = {
    **TRANSFORMS,
    **{
        name: _limited(TRANSFORMS[name])
        for name in ("bs", "cc", "cr", "cs", "poly", "hashed")
        if name in TRANSFORMS
    },
}
