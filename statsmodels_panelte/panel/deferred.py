"""What holds of a frame only if it holds of every partition of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class DeferredCheck:
    """A warning, or with an `error` a refusal, that rests on all the units."""

    text: str
    error: type[ValueError] | None = field(default=None, compare=False)

    def settled(self) -> str:
        """Raise the refusal, or return the warning."""
        if self.error:
            raise self.error(self.text)
        return self.text


def settle_common(parts: Sequence[list[DeferredCheck]]) -> list[str]:
    """Settle the doubts that all partitions have."""
    return [doubt.settled() for doubt in parts[0] if all(doubt in own for own in parts)]
