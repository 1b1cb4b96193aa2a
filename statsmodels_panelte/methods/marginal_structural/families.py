"""Checking the `family` option, and the outcome against that family."""

from statsmodels.genmod import families

from ...support.errors import PanelDataError, show
from ...support.storage import Foreign
from ...support.types import Array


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
