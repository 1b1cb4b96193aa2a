"""The checked options of a marginal structural model."""

from dataclasses import dataclass

from statsmodels.genmod.families import Family

from ...solvers.binary_likelihood import LINKS
from ...support.cautions import Caution, from_sentences
from ...support.errors import PanelDataError
from ...support.options import choice, flag, inapplicable, integer, interval, number
from ...support.storage import Foreign, Stored
from ...support.types import Array, State
from .families import family_name, is_linear, read_family

_DEFAULT_IMPUTE = 0.01


@dataclass(frozen=True, eq=False)
class StructuralPlan(Stored):
    """What the estimator needs besides the panel.

    The panel's ``blocks`` hold the "treatment" and the "propensity" terms, and
    its `x` holds the structural ones.

    Attributes
    ----------
    family : Foreign or None
        A statsmodels family; None for least squares.
    causal : tuple of int
        The structural columns that depend on the treatment.
    derived_treatments : tuple of str
        The frame's columns that are functions of the window's treatments, such as a
        lag that the user computed.
    warnings : tuple of Caution
        The warnings about the two formulas.
    least_gap, gap_reason
        For pairs, the smallest gap that the formulas allow, and why.
    blips : ndarray or None
        For pairs, what each period's treatment adds to each causal column. If that
        differs between outcomes, it is in the panel's block "blips" instead.

    The others are the model's options of the same name.
    """

    _former_names = ("WeightingPlan",)

    link: str
    outcomes: str
    family: Foreign | None
    stabilize: bool
    no_variation: str
    impute: float
    effect_bounds: tuple[float, float] | None
    truncate: tuple[float, float] | None
    estimator: str = "iptw"
    window: int = 1
    causal: tuple[int, ...] = ()
    derived_treatments: tuple[str, ...] = ()
    warnings: tuple[Caution, ...] = ()
    gap: int = 0
    least_gap: int = 1
    gap_reason: str = ""
    blips: Array | None = None

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 1:
            added = {"estimator": "iptw", "gap": 0, "least_gap": 1, "gap_reason": ""}
            return {**added, "blips": None, **state}
        if version == 2:
            state["derived_treatments"] = state.pop("stand_ins")
            state["warnings"] = tuple(from_sentences(state["warnings"]))
        return state

    @property
    def weighting_options(self) -> list[str]:
        """The options in use that ``estimator="pairs"`` does not take."""
        used = {
            "link": self.link != "logit",
            "family": self.family is not None and not is_linear(self.family.get()),
            "stabilize": not self.stabilize,
            "no_variation": self.no_variation != "drop",
            "impute": self.impute != _DEFAULT_IMPUTE,
            "effect_bounds": self.effect_bounds is not None,
            "truncate": self.truncate is not None,
        }
        return [name for name in used if used[name]]


def read_options(
    estimator: str,
    gap: int | None,
    link: str,
    outcomes: str,
    family: Family | None,
    stabilize: bool | None,
    no_variation: str | None,
    impute: float | None,
    effect_bounds: tuple[float, float] | None,
    truncate: tuple[float, float] | None,
) -> StructuralPlan:
    """Check the options that do not depend on the data."""
    choice("link", link, LINKS)
    held = read_family(family)
    if choice("estimator", estimator, ("iptw", "pairs")) == "iptw":
        inapplicable("unless estimator='pairs'", gap=gap)
    else:
        _check_pairs(link, held)
        inapplicable(
            "with estimator='pairs', which has no weights and no unit effects",
            stabilize=None if stabilize is None else True,
            no_variation=no_variation,
            impute=impute,
            effect_bounds=effect_bounds,
            truncate=truncate,
        )
    no_variation = "drop" if no_variation is None else no_variation
    choice("no_variation", no_variation, ("drop", "impute", "bound"))
    if no_variation != "impute":
        inapplicable("unless no_variation='impute'", impute=impute)
    if no_variation != "bound":
        inapplicable("unless no_variation='bound'", effect_bounds=effect_bounds)
    elif effect_bounds is None:
        raise PanelDataError(
            "no_variation='bound' needs effect_bounds=(low, high). For the range of the "
            "movers' effects, see propensity_results.fixed_effects() of a default fit."
        )
    else:
        effect_bounds = interval("effect_bounds", effect_bounds)
    impute = _DEFAULT_IMPUTE if impute is None else impute
    return StructuralPlan(
        link=link,
        outcomes=choice("outcomes", outcomes, ("last", "all")),
        family=held,
        stabilize=stabilize is None or flag("stabilize", stabilize),
        no_variation=no_variation,
        impute=number("impute", impute, 0, 0.5, strict=True),
        effect_bounds=effect_bounds,
        truncate=None if truncate is None else interval("truncate", truncate, 0, 1),
        estimator=estimator,
        gap=0 if gap is None else integer("gap", gap, 1),
    )


def _check_pairs(link: str, family: Foreign | None) -> None:
    if link != "logit":
        raise PanelDataError(
            f"estimator='pairs' needs the logit, the only link under which the unit "
            f"effect cancels; got link={link!r}. Remove `link`."
        )
    if family is not None and not is_linear(family.get()):
        raise PanelDataError(
            "estimator='pairs' estimates differences in means, so `family` must have the "
            f"identity link; got {family_name(family.get())}. Remove `family`: a binary "
            "outcome then gives risk differences."
        )
