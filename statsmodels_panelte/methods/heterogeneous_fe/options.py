"""The model's options, checked."""

from typing import NamedTuple

from ...support.errors import PanelDataError
from ...support.options import flag, number


class HeterogeneousOptions(NamedTuple):
    """The restrictions on the model, as the arguments of `HeterogeneousFE` give them."""

    pooled: bool
    common_slopes: bool
    intercepts: bool
    gamma: float | None


def read_options(
    pooled: bool, common_slopes: bool, intercepts: bool, gamma: float | None
) -> HeterogeneousOptions:
    """Check the constructor's arguments."""
    gamma = None if gamma is None else number("gamma", gamma)
    if gamma is not None and not 1e-6 <= abs(gamma) <= 1e6:
        raise PanelDataError(
            "`gamma` must be between 1e-6 and 1e6 in size, since the effects both "
            f"divide and multiply by it; got {gamma:g}."
        )
    return HeterogeneousOptions(
        flag("pooled", pooled),
        flag("common_slopes", common_slopes),
        flag("intercepts", intercepts),
        gamma,
    )
