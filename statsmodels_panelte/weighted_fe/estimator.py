"""Running a design for each horizon and each level of a moderator, and joining them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..inference.covariance import FEW_TREATED_CLUSTERS
from ..inference.estimate import Description, Estimate, join
from ..panel.data import Panel
from ..support.errors import IdentificationError, PanelDataError
from ..support.types import Array
from .comparisons import find_comparisons
from .did import did_estimates, placebo_covariance
from .one_way import OwnSets, one_way_estimate
from .options import Design
from .twoway import twoway_estimate
from .wording import describe, population

MAX_LEVELS = 50


class Piece(NamedTuple):
    """One regression: a horizon, within one level of the moderator."""

    level: str
    horizon: int
    estimate: Estimate


def levels(panel: Panel) -> list[tuple[str, Array]]:
    """List the moderator's levels with their rows; without one, all rows."""
    if panel.by is None:
        return [("", np.ones(len(panel), dtype=bool))]
    by = panel.by
    if by.size > MAX_LEVELS:
        raise PanelDataError(
            f"The moderator {by.name!r} has {by.size:,} values; the limit is {MAX_LEVELS}. "
            "Group them first, for example with pd.qcut."
        )
    return [(f"{by.name}={level}", by.codes == j) for j, level in enumerate(by.levels)]


def _one_level(
    panel: Panel, design: Design, eligible: Array, sets: OwnSets | None
) -> Iterator[tuple[int, Estimate]]:
    if design.name == "did":
        yield from did_estimates(
            find_comparisons(panel, design, eligible), design.horizons
        )
    elif design.name == "twoway":
        yield 0, twoway_estimate(panel, eligible)
    else:
        yield 0, one_way_estimate(panel, design, eligible, sets)


def pieces(
    panel: Panel, design: Design, sets: OwnSets | None
) -> tuple[list[Piece], list[str]]:
    """Run every regression under its final names; also return warnings about levels."""
    found, warnings = [], []
    for level, eligible in levels(panel):
        try:
            estimates = sorted(
                _one_level(panel, design, eligible, sets), key=lambda pair: pair[0]
            )
        except IdentificationError as error:
            if not level:
                raise
            warnings.append(f"There is no estimate for {level}. {error}")
            continue
        for horizon, estimate in estimates:
            suffix = f"[{horizon}]" * (len(estimates) > 1) + f"[{level}]" * bool(level)
            names = [name + suffix for name in estimate.names]
            found.append(
                Piece(level, horizon, replace(estimate, names=names, causal=names[:1]))
            )
    if not found:
        raise IdentificationError(warnings[0])
    return found, warnings


def _thin_levels(panel: Panel, main: list[Piece]) -> Iterator[str]:
    for level, _, estimate in main:
        rows = estimate.used if estimate.treated_rows is None else estimate.treated_rows
        assert rows is not None
        units = int((panel.unit.any(rows) & panel.movers).sum())
        if level and units < FEW_TREATED_CLUSTERS and "unit" in panel.roles:
            yield (
                f"Few treated units: the effect for {level} rests on {units} of the movers, "
                "so its standard error may be far too small. Merge the moderator's levels."
            )


def matching_estimate(
    panel: Panel, design: Design, sets: OwnSets | None = None
) -> Estimate:
    """Estimate a design: the effects first, then the covariates' slopes."""
    found, warnings = pieces(panel, design, sets)
    main = [piece for piece in found if piece.horizon == 0]
    estimate = found[0].estimate
    if len(found) > 1:
        estimate = join([piece.estimate for piece in found], len(panel))
    counts: Counter[str] = Counter()
    for piece in main:
        counts.update(piece.estimate.stats["counts"])
    sizes = {
        p.estimate.names[0]: np.abs(p.estimate.details["weights"] @ panel.d)
        for p in main
    }
    weights = reduce(np.add, (piece.estimate.details["weights"] for piece in main))
    assert estimate.used is not None
    estimate = replace(
        estimate,
        about=Description(
            headline={name: size / sum(sizes.values()) for name, size in sizes.items()},
            estimand=describe(panel, design),
            label=(design.estimand.upper(), population(panel, design)),
            facts={
                "Design": design.name,
                **{label: f"{n:,}" for label, n in counts.items()},
            },
            warnings=[*estimate.about.warnings, *warnings, *_thin_levels(panel, main)],
        ),
        dropped={"in no matched set": int(np.count_nonzero(~estimate.used))},
        stats={
            "counts": dict(counts),
            "horizons": {p.estimate.names[0]: (p.level, p.horizon) for p in found},
        },
        details={**estimate.details, "weights": weights},
    )
    switchers = estimate.treated_rows
    if (
        design.refine == "synthetic"
        and len(main) == 1
        and switchers is not None
        and panel.unit.any(switchers).sum() == 1
    ):
        comparisons = find_comparisons(
            panel, design, dict(levels(panel))[main[0].level]
        )
        estimate.covariance = placebo_covariance(
            comparisons, switchers, [p.horizon for p in found]
        )
    return estimate
