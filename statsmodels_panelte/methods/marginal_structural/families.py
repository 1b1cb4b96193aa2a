"""The weighted estimating equation (5.2) for a statsmodels family."""

from collections.abc import Callable

import numpy as np
from statsmodels.genmod import families

from ...inference.estimate import Estimate
from ...support.errors import IdentificationError, PanelDataError, show
from ...support.storage import Foreign
from ...support.types import Array

_STEPS = 200
_HALVINGS = 30
_TOLERANCE = 1e-10


def read_family(family: object) -> Foreign | None:
    """Check the `family` option; None stands for least squares."""
    if family is None:
        return None
    if not isinstance(family, families.Family):
        raise PanelDataError(
            "`family` must be an instance of a statsmodels family, such as "
            f"sm.families.Binomial(); got {show(family)}."
        )
    if isinstance(family, families.Gaussian) and is_linear(family):
        return None
    return Foreign(family, "The model's family")


def is_linear(family: families.Family) -> bool:
    """Tell whether a family has the identity link."""
    return isinstance(family.link, families.links.Identity)


def family_name(family: families.Family) -> str:
    """Spell a family with its link: ``Binomial (logit)``."""
    return f"{type(family).__name__} ({type(family.link).__name__.lower()})"


def check_support(y: Array, name: str, family: families.Family) -> None:
    """Refuse an outcome that the family cannot have."""
    if isinstance(family, families.Binomial):
        outside, span = (y < 0) | (y > 1), "between 0 and 1"
    elif isinstance(family, families.Gamma | families.InverseGaussian):
        outside, span = y <= 0, "positive"
    elif isinstance(family, families.Gaussian):
        return
    else:
        outside, span = y < 0, "zero or more"
    if outside.any():
        raise PanelDataError(
            f"The {type(family).__name__} family needs {name!r} to be {span}, but it "
            f"holds {show(y[outside][0])}. Recode it, or choose another family."
        )


def _working(
    family: families.Family, y: Array, index: Array
) -> tuple[Array, Array] | None:
    """Return the working outcome and weights, or None outside the link's range."""
    mean = family.link.inverse(index)
    low = -np.inf if isinstance(family, families.Gaussian) else 0
    high = 1 if isinstance(family, families.Binomial) else np.inf
    target, weights = index + (y - mean) * family.link.deriv(mean), family.weights(mean)
    valid = (mean >= low) & (mean <= high) & np.isfinite(target + weights)
    return (target, weights) if (valid & (weights > 0)).all() else None


def fit_family(
    y: Array, weights: Array, family: families.Family, solve: Callable[..., Estimate]
) -> tuple[Estimate, Array]:
    """Solve eq. 5.2 by iterated least squares; ``solve(y, weights=)`` is one step.

    Return the estimate and the residuals. The bread is Theorem 1's G, the observed
    derivative of the equation.
    """
    with np.errstate(all="ignore"):
        index = family.link((y + np.average(y, weights=weights)) / 2)
        if (working := _working(family, y, index)) is None:
            index = np.full(len(y), family.link(np.average(y, weights=weights)))
            working = _working(family, y, index)
        for number in range(_STEPS):
            if working is None:
                break
            target, curvature = working
            # Under separation the weights of some rows shrink steadily to zero.
            if number > 25 and curvature.min() < 1e-10 * curvature.max():
                break
            estimate = solve(target, weights=weights * curvature)
            resid = estimate.fitted.resid
            change = target - resid - index
            scale = max(np.abs(index).max(), np.median(np.abs(resid)))
            if np.abs(change).max() <= _TOLERANCE * scale:
                mean = family.link.inverse(index + change)
                return _with_observed_bread(estimate, y, mean, family), y - mean
            for _ in range(_HALVINGS):
                if (working := _working(family, y, index + change)) is not None:
                    break
                change /= 2
            index = index + change
    raise IdentificationError(
        f"The structural model, {family_name(family)}, has no finite solution: some "
        "terms predict the outcome without error (separation), or its mean leaves the "
        "link's range. Coarsen those terms, or choose another family or link."
    )


def _with_observed_bread(
    estimate: Estimate, y: Array, mean: Array, family: families.Family
) -> Estimate:
    """Add to the expected derivative the term that vanishes for a canonical link."""
    regression, x = estimate.fitted, estimate.fitted.design
    bend = family.link.deriv2(mean) / family.link.deriv(mean)
    bend += family.variance.deriv(mean) / family.variance(mean)
    excess = (x.T * (regression.weights * (y - mean) * bend)) @ x
    scale = np.sqrt(regression.inverse.diagonal())
    ratio = np.eye(len(scale)) + regression.inverse @ excess * scale / scale[:, None]
    inverse = np.linalg.solve(ratio, regression.inverse / scale[:, None])
    regression.bread = regression.transform @ (inverse * scale[:, None])
    estimate.influence = regression.influence()
    return estimate
