"""Dropping incomplete rows, and counting them by reason."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ..formula.blocks import Part, check_settles
from ..support.errors import PanelDataError, counted, error_with_counts, show
from ..support.types import Array
from .causes import merged_cells
from .source import Source


class RowFilter:
    """Tracks the rows still in use, and counts each dropped row under its first reason."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.kept = np.ones(len(source.frame), dtype=bool)
        self.dropped: dict[str, int] = {}
        #: Each term that some row lacks, with a mask of those rows.
        self.gaps: list[tuple[str, Array]] = []

    def drop(self, mask: Array, reason: str) -> None:
        """Drop the rows in `mask`, counting those still in use."""
        if count := int(np.count_nonzero(mask & self.kept)):
            self.kept &= ~mask
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        if not self.kept.any():
            causes = "; ".join(f"{n:,} {why}" for why, n in self.dropped.items())
            raise error_with_counts(
                f"No rows are left ({causes}). Check those columns and subset=, "
                "and that no lag is longer than the panel."
                + "".join(
                    f" {hint}" for hint in merged_cells(self.source, self.dropped)
                )
                + "".join(f" {w}" for w in dict.fromkeys(self.source.warnings))
            )

    def missing(self, name: str, mask: Array) -> None:
        """Drop the rows that lack `name`, or refuse them under ``missing="raise"``."""
        if self.source.missing == "raise" and (gaps := mask & self.kept).any():
            raise error_with_counts(
                f"{name!r} is missing in {counted(gaps.sum(), 'row')}, first at index "
                f"{show(self.source.frame.index[gaps.argmax()])}. Fill or remove "
                "them, or pass missing='drop'."
            )
        if mask.any():
            self.gaps.append((name, mask))
            self.drop(mask, f"missing {name}")

    @property
    def rows(self) -> Array | None:
        """The positions in use, or None for all."""
        return np.flatnonzero(self.kept) if self.dropped else None


def drop_by_weight(source: Source, row_filter: RowFilter) -> None:
    """Drop the rows whose weight is missing or zero."""
    if source.weights is None:
        return
    name, weights = source.weights
    row_filter.missing(name, np.isnan(weights))
    if (bad := row_filter.kept & ((weights < 0) | np.isinf(weights))).any():
        raise PanelDataError(
            f"Weights must be finite and not negative, but {name!r} holds "
            f"{show(weights[bad][0])}. Correct or drop those rows."
        )
    row_filter.drop(weights == 0, "zero weight")


def drop_by_numbers(
    numbers: Iterable[tuple[str, Array]], row_filter: RowFilter
) -> None:
    """Drop the rows in which any of these named columns is missing, and refuse infinities."""
    for name, values in numbers:
        row_filter.missing(name, np.isnan(values))
        if (infinite := row_filter.kept & np.isinf(values)).any():
            raise error_with_counts(
                f"{name!r} is infinite in {counted(infinite.sum(), 'row')}. Correct "
                "those rows, or leave them out with subset=."
            )


def evaluate_complete(parts: Sequence[Part], row_filter: RowFilter) -> None:
    """Evaluate all parts on the rows where all of them are defined."""
    for part in parts:
        for name, mask in part.missing_inputs():
            row_filter.missing(name, mask)
    for attempt in itertools.count():
        rows = row_filter.rows
        count = len(row_filter.kept) if rows is None else len(rows)
        undefined = [gap for part in parts for gap in part.evaluate(rows, count)]
        if not undefined:
            return
        check_settles(attempt, undefined[0][0])
        for name, mask in undefined:
            on_frame = np.zeros(len(row_filter.kept), dtype=bool)
            on_frame[slice(None) if rows is None else rows] = mask
            row_filter.missing(name, on_frame)
