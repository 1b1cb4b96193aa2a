"""What the estimators of all the designs share: their result, and their simplest steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from ...panel.data import Panel
from ...stages.switchers.effects import EffectFit, moderator_levels
from ...support.cautions import Caution
from ...support.errors import IdentificationError
from ...support.stepwise import SumsAndUpdates
from ...support.types import Array

Rows = TypeVar("Rows")


@dataclass
class DesignFit:
    """What a design has estimated.

    Attributes
    ----------
    effects : list of EffectFit
        One for each horizon and level of the moderator that has an estimate.
    failures : dict
        For each level that has none, the reason. Without a moderator the level is "".
    warnings : list of Caution
        Those that concern no single effect.
    """

    effects: list[EffectFit] = field(default_factory=list)
    failures: dict[str, IdentificationError] = field(default_factory=dict)
    warnings: list[Caution] = field(default_factory=list)


class OnePass(SumsAndUpdates[Panel, Rows, Any, DesignFit]):
    """A design that needs one round of sums. Its state is their total."""

    def start(self) -> None:
        """Return the state before any data have been seen."""

    def finished(self, state: Any) -> bool:
        """Tell whether the sums are known."""
        return state is not None

    def update(self, state: Any, total: Any) -> Any:
        """Keep the total of the sums."""
        return total

    def describe(
        self, rows: Rows, state: Any, result: DesignFit, total: Any
    ) -> DesignFit:
        """Return the fit as it is, since the sums have told everything."""
        return result


def fit_each_level(panel: Panel, fit: Callable[[str, Array], EffectFit]) -> DesignFit:
    """Call `fit` with each level of the moderator and its rows, and record failures."""
    result = DesignFit()
    for level, eligible in moderator_levels(panel):
        try:
            result.effects.append(replace(fit(level, eligible), level=level))
        except IdentificationError as error:
            result.failures[level] = error
    return result
