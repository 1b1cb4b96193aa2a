"""Adapting maketables' ETable to tables that hold one of our fits.

maketables asks about one fit at a time, and does not say for which format. Three things
need more than that, so they are done around ETable's public methods: the rows of fixed
effects are matched across fits, event times keep their brackets, and names are escaped
for LaTeX. A table without a fit of ours is left as maketables makes it.
"""

from __future__ import annotations

import copy
import functools
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from ..support.options import optional_module
from .table_columns import (
    AVERAGE,
    Extractor,
    OurResults,
    effect_rows,
    extractor_of,
    has_effect,
)
from .tables import as_latex

#: While a table is being built, the effects to mark for each of its fits, by their id().
_MARKED: ContextVar[Mapping[int, str | None] | None] = ContextVar(
    "marked", default=None
)
#: What maketables puts between the factors of an interaction.
_TIMES = " \N{MULTIPLICATION SIGN} "
#: A factor such as ``d[0]`` or ``ATE[2001]``, whose brackets hold no category.
_INDEXED = re.compile(r"(?:^|:)(?!C\()([^:\[]+)\[(?!T\.)([^\]]+)\]")


def install() -> None:
    """Register our extractor and wrap ETable's methods, unless that is done already."""
    extractors = optional_module("maketables.extractors", "tables")
    general, ours = extractors.StatsmodelsExtractor, Extractor()
    # maketables asks its extractors in the order of their registration, and the one
    # for statsmodels accepts anything with `params`. So that one has to decline.
    first = extractors.get_extractor(pd.DataFrame(columns=["params", "bse", "pvalues"]))
    if "can_handle" in vars(first):
        return
    first.can_handle = lambda m: general.can_handle(first, m) and not ours.can_handle(m)
    extractors.register_extractor(ours)
    for extractor in (Extractor, general, extractors.PyFixestExtractor):
        kind: Any = extractor
        kind.fixef_string = _marking(kind.fixef_string)
    table = optional_module("maketables", "tables").ETable
    table.__init__ = _building(table.__init__)
    for name in ("make", "save", "update_tex"):
        if hasattr(table, name):
            setattr(table, name, _escaping(getattr(table, name)))


def _marking(fixef_string: Callable[..., str | None]) -> Callable[..., str | None]:
    """Make an extractor name a fit's effects as the table's rows spell them."""

    def marked(self: object, model: object) -> str | None:
        if id(model) in (known := _MARKED.get() or {}):
            return known[id(model)]
        return re.sub(r"\s*\+\s*", "+", fixef_string(self, model) or "") or None

    return marked


def _flattened(models: Any) -> list[Any]:
    """List the fits, as ETable reads its first argument."""
    if hasattr(models, "to_list"):
        return models.to_list()
    if isinstance(models, list | tuple | type({}.values())):
        return [fit for each in models for fit in _flattened(each)]
    return [models]


def _building(init: Callable[..., None]) -> Callable[..., None]:
    """Wrap ETable's constructor."""

    @functools.wraps(init)
    def build(table: Any, models: Any, **options: Any) -> None:
        fits = _flattened(models)
        if not any(isinstance(fit, OurResults) for fit in fits):
            init(table, models, **options)
            return
        rows = effect_rows(fits)
        marked = {
            id(fit): "+".join(r.replace(":", "^") for r in rows if has_effect(r, fit))
            for fit in fits
        }
        token = _MARKED.set(marked)
        try:
            init(table, models, **options)
        finally:
            _MARKED.reset(token)
        labels = options.get("labels")
        if labels is None:
            labels = dict(table.DEFAULT_LABELS)
            for fit in reversed(fits):
                labels |= _labels_of_data(fit)
        if options.get("cat_template") is None:
            _restore_brackets(table, fits, labels)
        if not options.keys() & {"keep", "order"}:
            _put_averages_last(table)
        table._panelte_latex = _latex_of_names(table, fits, labels, options)

    return build


def _put_averages_last(table: Any) -> None:
    """Move the average effects below the coefficients of all the fits."""
    ranks = [
        row.startswith(AVERAGE) if group == "coef" else 2
        for group, row in table.df.index
    ]
    table.df = table.df.take(np.argsort(ranks, kind="stable"))


def _labels_of_data(fit: object) -> dict[str, str]:
    read = getattr(extractor_of(fit), "var_labels", None)
    return (read and read(fit)) or {}


def _restore_brackets(table: Any, fits: list[Any], labels: Mapping[str, str]) -> None:
    """Print event time 0 as ``d[0]``. maketables takes it for a category, ``d=0``."""
    restored = {}
    for fit in (fit for fit in fits if isinstance(fit, OurResults)):
        for name in Extractor().coef_table(fit).index:  # type: ignore[arg-type]
            for variable, value in _INDEXED.findall(name):
                label = labels.get(variable, variable)
                printed = table.DEFAULT_CAT_TEMPLATE.format(
                    variable=label, value=value, value_int=value
                )
                restored[printed] = f"{label}[{value}]"
    table.df = table.df.rename(
        index=lambda row: _TIMES.join(restored.get(f, f) for f in row.split(_TIMES))
    )


def _escaped(text: str, written: Iterable[str]) -> str:
    """Escape `text` for LaTeX, except where it is one of the `written` strings."""
    kept = sorted((own for own in written if as_latex(own) != own), key=len)[::-1]
    if not kept:
        return as_latex(text)
    parts = re.split(f"({'|'.join(map(re.escape, kept))})", text)
    return "".join(part if j % 2 else as_latex(part) for j, part in enumerate(parts))


def _latex_of_names(
    table: Any, fits: list[Any], labels: Mapping[str, str], options: Mapping[str, Any]
) -> dict[str, str]:
    """Map each text that comes from the data to its LaTeX.

    The labels that the user wrote for the table may be LaTeX already, and are kept.
    """
    template = options.get("cat_template") or table.DEFAULT_CAT_TEMPLATE
    written = [
        *(options.get("labels") or table.DEFAULT_LABELS).values(),
        *(options.get("felabels") or table.DEFAULT_FELABELS).values(),
        *re.split(r"\{(?:variable|value|value_int)\}", template),
    ]
    names = [row for group, row in table.df.index if group != "stats"]
    for fit in fits:
        extractor = extractor_of(fit)
        outcome = extractor.depvar(fit)
        names.append(labels.get(outcome, outcome))
        names += [extractor.stat(fit, key) for key in ("se_type", "Weights")]
    return {name: _escaped(name, written) for name in names if isinstance(name, str)}


def _escaping(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a method that writes the table, so that its LaTeX has the names escaped."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def write(table: Any, *args: Any, **kwargs: Any) -> Any:
        call = signature.bind(table, *args, **kwargs)
        call.apply_defaults()
        latex = getattr(table, "_panelte_latex", None)
        if latex and call.arguments.get("type", "tex") == "tex":

            def escape(cell: Any) -> Any:
                return latex.get(cell, cell)

            table = copy.copy(table)
            table.df = table.df.rename(index=escape, columns=escape).map(escape)
            table._panelte_latex = None  # one method may call another
        return method(table, *args, **kwargs)

    return write
