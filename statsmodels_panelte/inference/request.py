"""Reading ``cov_type`` and ``cov_kwds``."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..columns.ids import Factor, read_ids
from ..columns.values import as_numbers
from ..panel.source import Source
from ..support.errors import PanelDataError, listing, show, suggestion
from ..support.options import choice, flag, integer, jobs, known_options, seed
from ..support.types import ColumnLike, CovKwds
from .clusters import Request
from .covariance_types import BY_CLUSTER, COVARIANCE_TYPES
from .spellings import our_cov_type, refuse_foreign_keywords

MOST_REPS = 1_000_000


def _several(given: Any, rows: int) -> list[ColumnLike]:
    """Split an argument that may name or hold several id columns."""
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if isinstance(given, list | tuple) and len(given) < min(rows, 5):
        return list(given)
    return list(np.asarray(given).T) if np.ndim(given) == 2 else [given]


def _clusters(source: Source, kind: str, given: ColumnLike) -> list[Factor]:
    columns = [] if given is None else _several(given, len(source.frame))
    most = 2 if kind == "cluster" else 1
    if len(columns) > most:
        raise PanelDataError(
            f"cov_type={kind!r} takes at most {most} cluster column in `groups`; got "
            f"{len(columns)}. Only cov_type='cluster' works two ways."
        )
    return [source.ids(column, "groups") for column in columns]


def with_groups(cov_kwds: CovKwds, cluster: ColumnLike) -> CovKwds:
    """Put the argument ``cluster=`` into ``cov_kwds``, under its longer name `groups`."""
    if cluster is None or not isinstance(cov_kwds, Mapping | None):
        return cov_kwds
    if (cov_kwds or {}).get("groups") is not None:
        raise PanelDataError(
            "`cluster` is short for cov_kwds={'groups': ...}, and both were given. Remove "
            "one of them."
        )
    return {**(cov_kwds or {}), "groups": cluster}


def cluster_columns(cov_kwds: CovKwds) -> tuple[list[ColumnLike], CovKwds]:
    """Split ``cov_kwds`` into its one or two `groups`, as they were given, and the rest."""
    if not isinstance(cov_kwds, Mapping) or cov_kwds.get("groups") is None:
        return [], cov_kwds
    rest = dict(cov_kwds)
    given = rest.pop("groups")
    several = isinstance(given, list | tuple) and len(given) <= 2
    return list(given) if several else [given], rest


def _members(source: Source, given: ColumnLike) -> list[Factor]:
    """Code both members of each dyad on one set of labels."""
    rows = len(source.frame)
    columns = [] if given is None else _several(given, rows)
    if len(columns) != 2:
        raise PanelDataError(
            "cov_type='dyadic' needs the two columns that name a dyad: "
            "cov_kwds={'members': ('exporter', 'importer')}."
        )
    sides = [source.ids(column, "members") for column in columns]
    labels = np.concatenate([side.levels.to_numpy(dtype=object) for side in sides])
    joint = read_ids(pd.Series(labels, dtype=object), "members")
    places = np.split(joint.codes, [sides[0].size])
    return [
        Factor(side.name, np.append(place, -1)[side.codes], joint.levels)
        for side, place in zip(sides, places, strict=True)
    ]


def read_reps(value: object) -> int:
    """Return `value` if it is a number of draws that can be held and waited for."""
    if (reps := integer("reps", value, 2)) > MOST_REPS:
        raise PanelDataError(
            f"`reps` is {reps:,}; the limit is {MOST_REPS:,}. With reps=9999, a p-value "
            "near 0.05 is already within 0.005."
        )
    return reps


def _options(kind: str, given: dict[str, Any]) -> dict[str, Any]:
    checks: dict[str, Callable[[str, Any], object]] = {
        "df_correction": flag,
        "use_correction": flag,
        "reps": lambda name, value: read_reps(value),
        "maxlags": lambda name, value: integer(name, value, 0),
        "kernel": lambda name, value: choice(name, value, ("bartlett", "uniform")),
        "rng": lambda name, value: seed(value),
        "n_jobs": lambda name, value: jobs(value),
    }
    if kind.startswith("hac") and isinstance(given.get("use_correction"), str):
        checks["use_correction"] = lambda n, value: choice(n, value, ("cluster", "hac"))
    return {
        name: checks[name](name, value)
        for name, value in given.items()
        if value is not None
    }


def read_kind(cov_type: str, allowed: Collection[str], model: str) -> str:
    """Check `cov_type`, and return it in our spelling."""
    kind = {name.casefold(): name for name in COVARIANCE_TYPES}.get(
        str(cov_type).casefold()
    )
    if kind is None:
        hint = our_cov_type(cov_type, allowed) or suggestion(cov_type, allowed)
        raise PanelDataError(f"Unknown `cov_type` {show(cov_type)}. {hint}")
    if kind not in allowed:
        raise PanelDataError(
            f"cov_type={kind!r} is not valid for {model}. Use {listing(allowed, 16)}."
        )
    return kind


def read_request(
    source: Source,
    cov_type: str,
    cov_kwds: CovKwds,
    allowed: Collection[str],
    model: str,
) -> Request:
    """Check the covariance arguments of ``fit``, and code the ids that they name."""
    kind = read_kind(cov_type, allowed, model)
    if not isinstance(cov_kwds, Mapping | None):
        raise PanelDataError(f"`cov_kwds` must be a dict; got {show(cov_kwds)}.")
    given = dict(cov_kwds or {})
    refuse_foreign_keywords(given, COVARIANCE_TYPES[kind].keywords)
    known_options(given, COVARIANCE_TYPES[kind].keywords, f"cov_type={kind!r}")
    ids = []
    if kind in BY_CLUSTER:
        ids = _clusters(source, kind, given.pop("groups", None))
    elif kind == "dyadic":
        ids = _members(source, given.pop("members", None))
    elif kind.startswith("hac"):
        purpose = f"cov_type={kind!r}"
        ids = [source.ordered_periods(given.pop("time", None), purpose)]
        if kind == "hac-panel":
            groups = _clusters(source, kind, given.pop("groups", None))
            ids += groups or [source.units(purpose)]
    size = None
    if (column := given.pop("size", None)) is not None:
        values, name = source.frame.aligned(column, "size")
        size = name, as_numbers(values, name)
    return Request(kind, ids, _options(kind, given), size)
