"""The options of `feglm`: the family, its link, and a Poisson's offset or exposure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from ....panel.data import Panel
from ....panel.needs import require_binary
from ....panel.source import Source
from ....solvers.binary_likelihood import LINKS
from ....solvers.poisson import require_not_negative
from ....support.cautions import Cure
from ....support.errors import PanelDataError, error_with_counts
from ....support.options import choice, inapplicable
from ....support.stepwise import Largest
from ....support.types import Array, ColumnLike

#: The links of each family; the first is the default.
FAMILIES = {"binomial": tuple(LINKS), "poisson": ("log",)}
#: The limits of the conditional logit, whose recursion is quadratic in a unit's rows.
MOST_CONDITIONAL_ROWS = 1_000
MOST_CONDITIONAL_WORK = 1_000_000_000


def read_link(
    family: str | families.Family,
    link: str | None,
    offset: ColumnLike,
    exposure: ColumnLike,
) -> str:
    """Check the options, and return the link. A link of "log" means the Poisson family."""
    if isinstance(family, families.Binomial | families.Poisson):
        inapplicable("to a statsmodels family, which has its own", link=link)
        family, link = (type(part).__name__.lower() for part in (family, family.link))
    if isinstance(family, str) and family in LINKS:
        raise PanelDataError(
            f"{family!r} is a link, not a family. Pass link={family!r}."
        )
    links = FAMILIES[choice("family", family, FAMILIES)]
    if family == "binomial":
        if isinstance(link, str) and link in ("log", "poisson"):
            raise PanelDataError(
                f"`link` must be 'logit' or 'probit'; got {link!r}. For counts, pass "
                "family='poisson' in its place."
            )
        inapplicable("without family='poisson'", offset=offset, exposure=exposure)
    return links[0] if link is None else choice("link", link, links)


def offset_columns(source: Source, **given: ColumnLike) -> tuple[tuple[str, str], ...]:
    """Return the pairs (option, column or term) for `offset` and `exposure`, if given."""
    return tuple(
        (role, value if isinstance(value, str) else str(source.adopt(value, role)))
        for role, value in given.items()
        if value is not None
    )


def total_offset(
    columns: Mapping[str, Array], names: Mapping[str, str]
) -> Array | None:
    """Return the offset plus the log of the exposure, or None if there is neither."""
    offset, exposure = columns.get("offset"), columns.get("exposure")
    if exposure is None:
        return offset
    if (odd := exposure <= 0).any():
        raise error_with_counts(
            f"`exposure` must be positive, but {names.get('exposure', 'it')!r} is "
            f"{exposure[odd].max():g} or less in {odd.sum():,} of the rows. Leave them out "
            "with subset=; or, if it is a logarithm already, pass it as offset=."
        )
    return np.log(exposure) if offset is None else offset + np.log(exposure)


def check_values(panel: Panel, link: str, names: Mapping[str, str]) -> None:
    """Refuse an outcome or an exposure that the family does not allow."""
    if link == "log":
        require_not_negative(panel.y, panel.outcome)
        total_offset(panel.columns, names)
        return
    try:
        require_binary(panel.y, panel.outcome, "feglm")
    except PanelDataError as error:
        if panel.y.min() < 0:
            raise
        raise PanelDataError(f"{error} For counts, pass family='poisson'.") from None


class PanelExtent(NamedTuple):
    """A panel's rows and their weight, its units, and the longest unit's rows.

    `uneven` counts the units whose weights vary. The extents of partitions add up.
    """

    rows: int
    weight: float
    units: int
    longest: Largest
    uneven: int

    @classmethod
    def of(cls, panel: Panel) -> PanelExtent:
        """Measure a panel, or one partition."""
        unit, weights = panel.unit, panel.weights
        weight = len(panel) if weights is None else weights.sum()
        uneven = 0 if weights is None else int(unit.varies(weights).sum())
        return cls(len(panel), weight, unit.size, Largest(unit.counts.max()), uneven)


def conditional_obstacle(panel: Panel, extent: PanelExtent, link: str) -> str:
    """Say why the conditional logit cannot fit this model; empty if it can."""
    if link == "log":
        return "is not needed for Poisson, whose plain fit is the conditional one. Remove it."
    if link != "logit":
        return "is for the logit only. For a probit, use bias_correction='analytical'."
    if "unit" not in panel.roles:
        return "needs unit effects. Name the unit after the bar: 'y ~ d | id'."
    if terms := panel.built_from_outcome(panel.x):
        return (
            f"needs strictly exogenous regressors, and {terms[0]!r} is built from the "
            "outcome. Use bias_correction='analytical'."
        )
    if extent.uneven:
        return (
            "needs weights that are constant within a unit. Give each unit one weight."
        )
    dummies = sum(effect.size for effect in panel.effects) - panel.unit.size
    columns, longest = dummies + len(panel.x.names), int(extent.longest.values)
    cells = extent.rows * columns
    if (
        longest > MOST_CONDITIONAL_ROWS
        or cells * max(longest, 20) > MOST_CONDITIONAL_WORK
    ):
        return (
            f"takes up to {MOST_CONDITIONAL_ROWS:,} rows a unit, and up to "
            f"{MOST_CONDITIONAL_WORK:,} for the rows times the columns times the longest "
            f"unit's rows (at least 20). Here those are {extent.rows:,}, {columns:,} (with the "
            f"other effects' dummies) and {longest:,}. Use bias_correction='analytical'."
        )
    return ""


def conditional_cure(
    panel: Panel, extent: PanelExtent, link: str, **removed: None
) -> Cure | None:
    """Return the options for the conditional logit, if it can fit this model."""
    possible = not conditional_obstacle(panel, extent, link)
    return Cure(conditional=True, **removed) if possible else None
