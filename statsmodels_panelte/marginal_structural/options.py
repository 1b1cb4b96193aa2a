"""The checked options of a marginal structural model."""

from dataclasses import dataclass

from ..support.storage import Foreign, Stored


@dataclass(frozen=True)
class WeightingPlan(Stored):
    """What the estimator needs besides the panel.

    The panel's ``blocks`` hold the "treatment" and the "propensity" terms, and
    its `x` holds the structural ones.

    Attributes
    ----------
    causal : tuple of int
        The structural columns that depend on the treatment.
    stand_ins : tuple of str
        Columns of the frame that are ready-made functions of the window's
        treatments, such as a lag that the user computed.
    family : Foreign or None
        A statsmodels family; None for least squares.
    warnings : tuple of str
        What is doubtful in the two formulas.

    The others are the model's options of the same name.
    """

    window: int
    causal: tuple[int, ...]
    stand_ins: tuple[str, ...]
    link: str
    outcomes: str
    stabilize: bool
    no_variation: str
    impute: float
    effect_bounds: tuple[float, float] | None
    truncate: tuple[float, float] | None
    family: Foreign | None
    warnings: tuple[str, ...]
