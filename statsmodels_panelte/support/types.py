"""Type aliases.

A file that names one in a public signature postpones its annotations, so that
``help()`` shows the alias and not the long union behind it.
"""

import os
from collections.abc import Hashable, Mapping
from typing import IO, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
#: A column's label, or values aligned with the frame's rows.
ColumnLike: TypeAlias = Hashable | ArrayLike
#: What ``rng=`` takes.
Seed: TypeAlias = (
    int
    | np.integer
    | np.random.Generator
    | np.random.RandomState
    | np.random.SeedSequence
    | None
)
#: What ``cov_kwds=`` takes.
CovKwds: TypeAlias = dict[str, Any] | None
#: Linear restrictions: text such as ``"d = 0"``, a matrix R, or a pair (R, q).
Hypothesis: TypeAlias = (
    str | ArrayLike | tuple[ArrayLike, ArrayLike] | Mapping[str, float]
)
#: A path, or an open binary file.
File: TypeAlias = str | os.PathLike[str] | IO[bytes]
#: An object's attributes by name, as they are saved.
State: TypeAlias = dict[str, Any]


class ForeignFrame(Protocol):
    """A frame of polars, pyarrow, Dask or another library that narwhals reads."""

    @property
    def columns(self) -> object:
        """The columns, or their names."""


class Namespaced(Protocol):
    """patsy's ``EvalEnvironment``."""

    @property
    def namespace(self) -> Mapping[str, Any]:
        """The variables by name."""


#: What ``data=`` takes: a frame, a dict of columns, or a structured array.
FrameLike: TypeAlias = pd.DataFrame | ForeignFrame | Mapping[Any, Any] | Array
#: What ``eval_env=`` takes: a depth in the stack, or a namespace.
EvalEnv: TypeAlias = int | Mapping[str, Any] | Namespaced | None
