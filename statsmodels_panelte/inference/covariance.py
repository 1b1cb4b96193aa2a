"""A covariance matrix, and the degrees of freedom of the tests that use it."""

from dataclasses import dataclass, field

from ..support.cautions import Caution, from_sentences
from ..support.storage import Stored
from ..support.types import Array, State


@dataclass(eq=False)
class DegreesOfFreedom(Stored):
    """Degrees of freedom that differ between parameters; `each` has one for each."""

    _former_names = ("Freedom",)

    each: Array

    def of(self, contrast: Array) -> float:
        """Return the degrees of freedom of a weighted sum: the fewest among its terms."""
        return float(self.each[contrast != 0].min(initial=self.each.max()))

    def joint(self, contrasts: Array) -> float:
        """Return the degrees of freedom for Hotelling's test of several sums at once."""
        return min(map(self.of, contrasts))

    def without_data(self) -> "DegreesOfFreedom":
        """Return what ``remove_data`` keeps: nothing per row, unit or cluster."""
        return self


@dataclass(eq=False)
class Covariance(Stored):
    """A covariance matrix, with what the summary says about it.

    Tests use `df` degrees of freedom, unless `effective_df` gives each test its own.
    """

    matrix: Array
    df: int
    label: str
    description: str
    facts: dict[str, str] = field(default_factory=dict)
    warnings: list[Caution] = field(default_factory=list)
    draws: Array | None = None
    effective_df: DegreesOfFreedom | None = None

    @classmethod
    def _upgraded(cls, version: int, state: State) -> State:
        if version == 2:
            state["effective_df"] = state.pop("freedom", None)
            state["warnings"] = from_sentences(state["warnings"])
        return state
