"""The model's options, checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...columns.ids import Factor
from ...support.errors import PanelDataError, listing
from ...support.options import choice, inapplicable, number
from ...support.storage import Stored
from ...support.types import Array, State
from .unit_weights import UnitCovariances


@dataclass(eq=False)
class SlopeOptions(Stored):
    """The model's options. A known `error_cov` spans the whole calendar.

    `error_variance` is "estimate", or "given" if the panel has a column for it.
    """

    estimand: str
    bandwidth: float | str | None
    trim: float | None
    time_effects: str | None
    error_cov: Array | UnitCovariances | str | None
    intercept: str = "unit"
    error_variance: str | None = None

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            state["intercept"] = "unit"
            chosen = state["bandwidth"] is not None or state["trim"] is not None
            if state["estimand"] == "all" and not chosen:
                state["bandwidth"] = "rule"  # the default when the file was saved
        return state


def read_bandwidth(
    bandwidth: float | str | None, trim: float | None
) -> tuple[float | str | None, float | None]:
    """Check the two ways of saying who is a stayer."""
    if isinstance(bandwidth, str):
        choice("bandwidth", bandwidth, ("rule", "cv"))
    elif bandwidth is not None:
        bandwidth = number("bandwidth", bandwidth, 0)
    if trim is not None:
        inapplicable("together with `trim`", bandwidth=bandwidth)
        if (trim := number("trim", trim, 0, 1)) == 1:
            raise PanelDataError("`trim` must be below 1, or no movers are left.")
    return bandwidth, trim


def read_grid(bandwidths: ArrayLike) -> list[float]:
    """Check the bandwidths that are to be compared."""
    values = np.ravel(np.asarray(bandwidths, dtype=object))
    if not len(values):
        raise PanelDataError("`bandwidths` is empty. Give at least one number.")
    return [number("bandwidths", value, 0) for value in values]


def read_time_effects(time_effects: str | None, has_effect: bool) -> str | None:
    """Return what the time effect shifts, or None if the formula has none."""
    if has_effect:
        time_effects = "intercept" if time_effects is None else time_effects
        return choice("time_effects", time_effects, ("intercept", "slopes"))
    if time_effects is not None:
        raise PanelDataError(
            "`time_effects` does not apply without a time effect. Name the period "
            "after the bar: 'y ~ x | id + year'."
        )
    return None


def over_calendar(given: ArrayLike, time: Factor) -> Array:
    """Check `error_cov`, and place it among all of the frame's periods."""
    present = np.flatnonzero(time.counts)
    labels, size = time.levels[present], len(present)
    if isinstance(given, pd.DataFrame):
        if all(labels.isin(axis).all() for axis in given.axes):
            given = given.loc[labels, labels]
        elif not all(axis.equals(pd.RangeIndex(len(axis))) for axis in given.axes):
            raise PanelDataError(
                f"The rows and columns of `error_cov` must be labelled by {time.name!r} "
                f"({listing(labels)}); got {listing(given.index)} by "
                f"{listing(given.columns)}. Relabel them, or pass an array in that order."
            )
    try:
        cov = np.array(given, dtype=float)
    except (TypeError, ValueError):
        cov = np.zeros(0)
    if cov.shape != (size, size) or not np.isfinite(cov).all():
        raise PanelDataError(
            f"`error_cov` must be a {size} x {size} matrix of numbers, with a row and a "
            f"column for each {time.name!r} in use ({listing(labels)}); got shape "
            f"{cov.shape}."
        )
    spread = np.sqrt(cov.diagonal().clip(0))
    corr = cov / np.outer(spread, spread) if spread.all() else np.zeros_like(cov)
    if not np.allclose(corr, corr.T) or np.linalg.eigvalsh(corr)[0] < 1e-12:
        raise PanelDataError(
            "`error_cov` must be symmetric and positive definite. Give the covariance of "
            "a unit's errors over the periods."
        )
    whole = np.eye(time.size)
    whole[np.ix_(present, present)] = cov
    return whole
