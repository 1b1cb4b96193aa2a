"""The form in which every simulation is returned."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..support.errors import PanelDataError
from ..support.options import seed
from ..support.types import Array, Seed

MAX_ROWS = 100_000_000


def generator(rng: Seed) -> np.random.Generator:
    """Return the random generator that an `rng` argument stands for."""
    return (
        rng
        if isinstance(rng, np.random.Generator)
        else np.random.default_rng(seed(rng))
    )


def check_rows(units: int, periods: int) -> None:
    """Refuse a panel past the limit, before it is drawn."""
    if units * periods > MAX_ROWS:
        raise PanelDataError(
            f"{units:,} units of {periods:,} rows each are past the limit of "
            f"{MAX_ROWS:,} rows. Draw fewer, or draw the panel in parts."
        )


def long_frame(effects: dict[str, float], **columns: Array) -> pd.DataFrame:
    """Stack arrays of units by periods, and attach the true effects.

    A column may have one value per unit, shaped (units, 1). Periods count from 1.
    """
    arrays = np.broadcast_arrays(*columns.values())
    unit, time = np.indices(arrays[0].shape)
    values = {name: array.ravel() for name, array in zip(columns, arrays, strict=True)}
    frame = pd.DataFrame({"unit": unit.ravel(), "time": time.ravel() + 1, **values})
    frame.attrs["effects"] = {name: float(value) for name, value in effects.items()}
    return frame
