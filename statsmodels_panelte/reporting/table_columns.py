"""What a column of a regression table shows, for our fits and other packages'."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ..formula.parsing import parse_terms
from ..support.options import optional_module
from .reported import Reported

#: A factor that stands for dummies: ``C(year)``, ``C(year)[T.2001]`` or ``year[T.2001]``.
_DUMMIES = re.compile(r"C\(`?(.+?)`?(?:,.*)?\)(?:\[.*\])?|`?([^\[]+?)`?\[.*\]")


@runtime_checkable
class OurResults(Protocol):
    """Recognises the results of this package, whose class is in a higher layer."""

    def _facts(self) -> dict[str, str]: ...


#: The label of an event study's average effect in a table.
AVERAGE = "Average effect"

#: maketables' names for a fit's statistics, and ours.
_STATISTICS = {
    "N": "nobs",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "r2_within": "rsquared_within",
    "pseudo_r2": "prsquared",
    "ll": "llf",
    "llnull": "llnull",
    "aic": "aic",
    "bic": "bic",
    "df_model": "df_model",
    "df_resid": "df_resid",
    "fvalue": "fvalue",
    "f_pvalue": "f_pvalue",
}


def average_rows(model: object, alpha: float = 0.05) -> pd.DataFrame | None:
    """Return an event study's average effect, labelled for a table; None for other fits."""
    read = (
        getattr(model, "_average_rows", None) if isinstance(model, OurResults) else None
    )
    if (table := read and read(alpha)) is None:
        return None
    levels = (label.removeprefix("average")[1:-1] for label in table.index)
    return table.set_axis([AVERAGE + (level and f" ({level})") for level in levels])


class Extractor:
    """What a table shows of one of our results, by maketables' protocol."""

    def can_handle(self, model: object) -> bool:
        """Tell whether `model` is one of our results."""
        return isinstance(model, OurResults)

    def coef_table(self, model: Reported) -> pd.DataFrame:
        """Return the coefficients, and any average effect, with tests and intervals."""
        table = pd.DataFrame(
            {"b": model.params, "se": model.bse, "t": model.tvalues, "p": model.pvalues}
        )
        table[["ci95l", "ci95u"]] = model.conf_int(0.05).to_numpy()
        table[["ci90l", "ci90u"]] = model.conf_int(0.10).to_numpy()
        if (rows := average_rows(model)) is not None:
            narrow = average_rows(model, 0.10)
            assert narrow is not None
            estimate, error, pvalue, *ends = rows.to_numpy().T
            columns = [
                estimate,
                error,
                estimate / error,
                pvalue,
                *ends,
                *narrow.to_numpy().T[3:],
            ]
            added = pd.DataFrame(np.column_stack(columns), rows.index, table.columns)
            table = pd.concat([table, added])
        return table.rename_axis("Coefficient")

    def depvar(self, model: Reported) -> str:
        """Name the outcome."""
        return model.model.endog_names

    def fixef_string(self, model: Reported) -> str | None:
        """Spell the effects as pyfixest does, so that equal ones share a row."""
        return (
            "+".join(name.replace(":", "^") for name in absorbed_effects(model)) or None
        )

    def stat(self, model: Reported, key: str) -> float | str | None:
        """Return a statistic, or None if this fit has none."""
        if key == "n_clusters":
            count = model._facts().get("Clusters")
            return (
                count if count is None or "x" in count else int(count.replace(",", ""))
            )
        if key == "Weights":
            return weights_used(model)
        if key == "se_type":
            by = self.vcov_info(model)["clustervar"]
            kind = "" if model.cov_type == "cluster" else f"{model.cov_type} "
            return f"{kind}by: {'+'.join(by)}" if by else model.cov_type
        return getattr(model, _STATISTICS[key], None) if key in _STATISTICS else None

    def vcov_info(self, model: Reported) -> dict[str, str | list[str]]:
        """Name the kind of standard error, and its clusters."""
        names = model._clusters if "Clusters" in model._facts() else []
        return {"vcov_type": model.cov_type, "clustervar": names}

    def supported_stats(self, model: Reported) -> set[str]:
        """List the statistics that this fit has."""
        keys = [*_STATISTICS, "n_clusters", "se_type", "Weights"]
        return {key for key in keys if self.stat(model, key) is not None}

    def default_stat_keys(self, model: Reported) -> list[str]:
        """List the statistics to show unless others are asked for."""
        keys = ["N", "n_clusters", "se_type", "r2", "pseudo_r2"]
        if weights_used(model) != "No":
            keys.append("Weights")
        return [key for key in keys if self.stat(model, key) is not None]

    def var_labels(self, model: Reported) -> dict[str, str]:
        """Return the labels that the data had, such as those of a Stata file."""
        return dict(model.model._source.variable_labels)

    def stat_labels(self, model: Reported) -> None:
        """Keep maketables' labels."""

    def sample_split(self, model: Reported) -> None:
        """Report no split."""


def from_statsmodels(model: object) -> bool:
    """Tell whether a fit is statsmodels' own."""
    return type(model).__module__.startswith("statsmodels.")


def extractor_of(model: object) -> Any:
    """Return the object that reads a fit by maketables' protocol."""
    if isinstance(model, OurResults):
        return Extractor()
    return optional_module("maketables.extractors", "tables").get_extractor(model)


def count(key: str, model: object) -> str:
    """Format the number of observations ("N") or of clusters ("n_clusters")."""
    if from_statsmodels(model):
        found = getattr(model, {"N": "nobs", "n_clusters": "n_groups"}[key], None)
    else:
        found = extractor_of(model).stat(model, key)
    if isinstance(found, tuple):
        return " x ".join(f"{size:,}" for size in found)
    if found is None:
        return ""
    return found if isinstance(found, str) else f"{int(found):,}"


def absorbed_effects(model: object) -> list[str]:
    """Name the fixed effects of a fit by us, pyfixest, linearmodels or statsmodels."""
    if isinstance(model, OurResults):
        spelt = model._facts()["Fixed effects"]
        return [] if spelt == "none" else re.split(r", (?![^\[]*\])", spelt)
    if from_statsmodels(model):
        return []
    spelt = extractor_of(model).fixef_string(model) or ""
    return [n.strip().replace("^", ":") for n in spelt.split("+") if n not in ("", "0")]


def _identity(effect: str) -> tuple[frozenset[str], str]:
    """Return an effect's columns in no order, and its slope: ``a:b`` is ``b:a``."""
    columns, _, slope = effect.partition("[")
    return frozenset(columns.split(":")), slope


def _dummy_effects(model: Any) -> Iterable[str]:
    """Name the effects that a fit has as dummies among its regressors."""
    if from_statsmodels(model):
        terms = list(model.model.exog_names)
    else:
        terms = list(extractor_of(model).coef_table(model).index)
    if isinstance(model, OurResults):  # some methods do not report their covariates
        fit: Any = model
        written = parse_terms(fit.model._source.formula.regressors).terms
        terms += [term.text for term in written]
    for term in terms:
        factors = re.split(r"(?<=[\])])\s*:\s*", str(term))
        found = [match for factor in factors if (match := _DUMMIES.fullmatch(factor))]
        if len(found) == len(factors):
            yield ":".join(match[1] or match[2] for match in found)


def effect_rows(models: Iterable[object]) -> list[str]:
    """List each effect that any fit absorbs, as it is first spelt."""
    rows: dict[object, str] = {}
    for model in models:
        for name in absorbed_effects(model):
            rows.setdefault(_identity(name), name)
    return list(rows.values())


def has_effect(name: str, model: object) -> bool:
    """Tell whether a fit has an effect, either absorbed or as dummies."""
    own = [*absorbed_effects(model), *_dummy_effects(model)]
    return _identity(name) in map(_identity, own)


def weights_used(model: Any) -> str:
    """Name a fit's weights; "No" without any, and empty if its package does not say."""
    if isinstance(model, OurResults):
        return model._facts().get("Sampling weights", "No")
    if not from_statsmodels(model):
        return ""
    names: tuple[str, ...] = ("weights", "freq_weights", "var_weights")
    if hasattr(model.model, "family"):  # a GLM's `weights` are those of its iterations
        names = names[1:]
    given = (getattr(model.model, name, None) for name in names)
    return "Yes" if any(w is not None and np.ptp(w) > 0 for w in given) else "No"


def standard_errors(model: Any) -> str:
    """Name the kind of standard error, with the columns that it is clustered by."""
    if from_statsmodels(model):
        return getattr(model, "cov_type", "")
    info = extractor_of(model).vcov_info(model)
    kind, clusters = info.get("vcov_type") or "", info.get("clustervar")
    if isinstance(clusters, list | tuple):
        clusters = ", ".join(clusters)
    return f"{kind} ({clusters})" if clusters else kind
