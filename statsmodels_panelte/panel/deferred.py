"""Checks whose outcome is known only when every partition of a Dask frame has been read.

For example, a variable may be constant within the units of one partition and vary within
those of another. So each partition records the checks that it fails, and the user hears
only of those that all partitions fail.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ..support.cautions import Caution


@dataclass(frozen=True)
class DeferredCheck:
    """A check that the rows read so far have failed.

    Attributes
    ----------
    caution : Caution
        What is wrong.
    error : type, optional
        The class of error to raise, if the fault is too serious for a warning.
    """

    caution: Caution
    error: type[ValueError] | None = field(default=None, compare=False)

    def settle(self) -> Caution:
        """Raise the error if there is one, and otherwise return the caution."""
        if self.error:
            raise self.error(str(self.caution))
        return self.caution


def settle_common(partitions: Sequence[Sequence[DeferredCheck]]) -> list[Caution]:
    """Raise, or return as cautions, the checks that every partition has failed."""
    return [
        check.settle()
        for check in partitions[0]
        if all(check in failed for failed in partitions)
    ]
