"""The warning that a synthetic control does not reach the level of the treated."""

import numpy as np

from ....support.cautions import Caution, Cure, caution
from ....support.errors import IdentificationWarning
from .cohort import SyntheticCohort


@caution(IdentificationWarning)
def synthetic_control_misses_level(gap: float, cure: Cure) -> str:
    """The treated differ from their synthetic control before treatment."""
    side = "above" if gap > 0 else "below"
    return (
        f"Before treatment the treated are on average {abs(gap):.3g} {side} their synthetic "
        "control, and the estimate counts that gap as an effect. No mixture of the controls "
        f"reaches their level. Use {cure}, which subtracts the gap."
    )


def fit_cautions(fits: list[SyntheticCohort]) -> list[Caution]:
    """Warn if the mean gap before treatment exceeds the noise in the average effect.

    That noise is judged from the controls' changes, since the standard error comes later.
    """
    gap = variance = total = 0.0
    for fit in fits:
        if fit.differenced:
            return []
        after = fit.periods[fit.before :] >= fit.cohort
        changes = fit.y_controls @ fit.contrasts(after[:, None] / after.sum())
        mass = fit.treated_mass * after.sum()
        gap += mass.sum() * fit.gaps[: fit.before].mean()
        variance += mass @ mass * changes.var()
        total += mass.sum()
    rounding = 1e-8 * total * max(np.abs(fit.path).max() for fit in fits)
    if abs(gap) <= np.sqrt(variance) + rounding:
        return []
    cure = Cure(estimator="synthetic")
    return [synthetic_control_misses_level(float(gap / total), cure)]
