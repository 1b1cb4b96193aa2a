"""The options of `feglm`: the family, its link, and a Poisson's offset or exposure."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from statsmodels.genmod import families

from ....panel.source import Source
from ....solvers.binary_likelihood import LINKS
from ....support.errors import PanelDataError
from ....support.options import choice, inapplicable
from ....support.types import Array, ColumnLike

#: The links of each family; the first is the default.
FAMILIES = {"binomial": tuple(LINKS), "poisson": ("log",)}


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
        raise PanelDataError(
            f"`exposure` must be positive, but {names.get('exposure', 'it')!r} is "
            f"{exposure[odd].max():g} or less in {odd.sum():,} of the rows. Leave them out "
            "with subset=; or, if it is a logarithm already, pass it as offset=."
        )
    return np.log(exposure) if offset is None else offset + np.log(exposure)
