"""The model's options, checked."""

from typing import NamedTuple

from ...support.errors import PanelDataError
from ...support.options import flag, number

LARGEST_GAMMA = 1e6


class HeterogeneousOptions(NamedTuple):
    """The restrictions on the model, as the arguments of `HeterogeneousFE` give them."""

    pooled: bool
    common_slopes: bool
    intercepts: bool
    gamma: float | None


def read_gamma(name: str, value: object) -> float:
    """Check a value at which gamma is to be fixed."""
    gamma = number(name, value)
    if not 1 / LARGEST_GAMMA <= abs(gamma) <= LARGEST_GAMMA:
        raise PanelDataError(
            f"`{name}` must be between 1e-6 and 1e6 in size, since the effects both "
            f"divide and multiply by it; got {gamma:g}."
        )
    return gamma


def read_options(
    pooled: bool, common_slopes: bool, intercepts: bool, gamma: float | None
) -> HeterogeneousOptions:
    """Check the constructor's arguments."""
    return HeterogeneousOptions(
        flag("pooled", pooled),
        flag("common_slopes", common_slopes),
        flag("intercepts", intercepts),
        None if gamma is None else read_gamma("gamma", gamma),
    )
