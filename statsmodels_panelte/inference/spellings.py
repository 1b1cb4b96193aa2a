"""Other packages' names for standard errors, and ours for the same thing."""

import re
from collections.abc import Collection, Mapping

from ..support.errors import UnknownOptionError, listing

_BY_NAME = "cov_type='cluster', cluster='state'"
_ROBUST = (
    "For errors robust to heteroskedasticity and to correlation within a unit, as "
    "Stata's xtreg gives, use cov_type='cluster'."
)
# From Stata, fixest, pyfixest, linearmodels, plm, estimatr and clubSandwich.
_COV_TYPES = {
    "cluster": "clustered clusters cl crv1 cr1 cr1s stata arellano twoway",
    "cluster-crv2": "crv2 cr2 clustercr2 bellmccaffrey bm",
    "cluster-crv3": "crv3 cr3 clustercr3 jackknife jack clusterjk",
    "bootstrap": "boot bs clusterbootstrap",
    "nonrobust": "iid unadjusted homoskedastic homoscedastic classical conventional ols "
    "standard const oim",
    "HC1": "hetero heteroskedastic heteroscedastic white hc",
    "hac-groupsum": "dk driscollkraay kernel scc nwgroupsum",
    "hac-panel": "hac nw newey neweywest nwpanel autocorrelated",
}
_OURS = {word: ours for ours, words in _COV_TYPES.items() for word in words.split()}
_KEYWORDS = {
    "cluster": "groups",
    "clusters": "groups",
    "bandwidth": "maxlags",
    "lag": "maxlags",
    "lags": "maxlags",
    "nlags": "maxlags",
    "seed": "rng",
    "random_state": "rng",
    "debiased": "use_correction",
    "B": "reps",
    "nboot": "reps",
}


def our_cov_type(given: object, allowed: Collection[str]) -> str | None:
    """Give our spelling of another package's ``cov_type``; None if it is not one."""
    if isinstance(given, Mapping) and len(given) == 1:
        ((kind, groups),) = given.items()
        ours = _OURS.get(str(kind).casefold(), "cluster")
        return f"Use cov_type={ours!r}, cov_kwds={{'groups': {groups!r}}}."
    text = str(given).strip()
    if named := re.fullmatch(r"(?:~|cluster[ (])\s*(\w+)\)?", text):
        return f"Use {_BY_NAME.replace('state', named[1])}."
    word = re.sub(r"[\W_]", "", text.casefold())
    if word in ("robust", "r", "sandwich"):
        return _ROBUST + " For heteroskedasticity alone, use 'HC1'." * (
            "HC1" in allowed
        )
    if word == "cr0":
        return "Use cov_type='cluster', cov_kwds={'use_correction': False}."
    if word.startswith("wild"):
        return (
            "Fit with cov_type='cluster'; results of fe and wfe then have wild_test()."
        )
    if word not in _OURS and word != "conley":
        return None
    if _OURS.get(word) not in allowed:
        return f"This model has no such errors. Use {listing(allowed, 16)}."
    if word == "twoway":
        return "Use cov_type='cluster', with two columns in cov_kwds={'groups': [...]}."
    return f"Use cov_type={_OURS[word]!r}."


def refuse_foreign_keywords(given: Collection[str], known: Collection[str]) -> None:
    """Refuse another package's name for an entry of ``cov_kwds``, giving ours."""
    for name in given:
        if _KEYWORDS.get(name) in known:
            raise UnknownOptionError(
                f"`cov_kwds` has no option {name!r}. Did you mean {_KEYWORDS[name]!r}?"
            )


def refuse_foreign_arguments(
    given: Mapping[str, object], allowed: Collection[str]
) -> None:
    """Refuse the arguments by which other packages' ``fit`` chooses its errors."""
    for name, value in given.items():
        if name in ("vcov", "vce", "se", "se_type"):
            hint = our_cov_type(value, allowed) or f"Use cov_type={value!r}."
        elif name == "cluster_entity":
            hint = "The default, cov_type='cluster', clusters by unit."
        elif name in ("clusters", "groups", "cluster_time"):
            column = value if isinstance(value, str) else "<column>"
            hint = f"Use {_BY_NAME.replace('state', column)}."
        else:
            continue
        raise UnknownOptionError(f"fit() has no option {name!r}. {hint}")
