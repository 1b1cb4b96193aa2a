"""Passing seeds, weights and groups to the parts of a composite scikit-learn model.

A composite is a pipeline, a grid search, a stack or another model that holds models.
The functions here change only a fresh clone, and never the user's own object.
"""

import copy
import inspect
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

from ...support.types import Array

#: An estimator or a splitter in scikit-learn's style, whose methods are all optional.
SklearnObject: TypeAlias = Any


def cloned(model: SklearnObject) -> SklearnObject:
    """Return an unfitted copy."""
    try:
        from sklearn.base import clone
    except ImportError:
        return copy.deepcopy(model)
    return clone(model, safe=False)


def kind_of(model: SklearnObject) -> str | None:
    """Return "classifier" or "regressor" as scikit-learn sees it, or None if neither."""
    try:
        from sklearn.base import BaseEstimator, is_classifier, is_regressor
    except ImportError:
        return None
    if not isinstance(model, BaseEstimator):
        return None
    if is_classifier(model):
        return "classifier"
    return "regressor" if is_regressor(model) else None


def routing_is_on() -> bool:
    """Tell whether the user has enabled scikit-learn's metadata routing."""
    try:
        from sklearn import get_config
    except ImportError:
        return False
    return get_config()["enable_metadata_routing"]


def routing(enabled: bool) -> AbstractContextManager[None]:
    """Return a context in which scikit-learn's metadata routing is on or off.

    It is set for each fit, because a worker does not inherit the user's setting.
    """
    if enabled == routing_is_on():
        return nullcontext()
    from sklearn import config_context

    return config_context(enable_metadata_routing=enabled)


def parts(value: SklearnObject) -> Iterator[SklearnObject]:
    """Yield an estimator and all estimators and splitters in it or in its search grid."""
    if isinstance(value, str | bytes | type):
        return
    if hasattr(value, "fit") or hasattr(value, "split"):
        yield value
        value = value.get_params(deep=False) if hasattr(value, "get_params") else None
    if isinstance(value, dict | list | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from parts(inner)


def seed_parts(model: SklearnObject, seed: int) -> None:
    """Set every ``random_state`` that is None."""
    for part in parts(model):
        if hasattr(part, "get_params") and hasattr(part, "set_params"):
            if part.get_params(deep=False).get("random_state", seed) is None:
                part.set_params(random_state=seed)
        elif getattr(part, "random_state", seed) is None:
            part.random_state = seed


def _splits_by_group(part: SklearnObject) -> bool:
    """Tell whether this is a splitter that needs groups, such as ``GroupKFold``."""
    if not hasattr(part, "split"):
        return False
    if hasattr(part, "get_metadata_routing"):
        return bool(part.get_metadata_routing().consumes("split", ["groups"]))
    return "groups" in inspect.signature(part.split).parameters


def _precompute_splits(
    model: SklearnObject, table: Array, target: Array, groups: Array
) -> None:
    """Replace a splitter that needs groups by the list of its splits.

    This is done wherever the splitter would see all the training rows. It makes such
    splitters work in estimators that cannot pass groups on, such as a stack.
    """
    if _splits_by_group(getattr(model, "cv", None)):
        model.cv = list(model.cv.split(table, target, groups))
    for _, step in getattr(model, "steps", ()):
        _precompute_splits(step, table, target, groups)
    if hasattr(model, "regressor"):
        _precompute_splits(model.regressor, table, target, groups)


def _is_search(model: SklearnObject) -> bool:
    return hasattr(model, "param_grid") or hasattr(model, "param_distributions")


def _predictor(model: SklearnObject) -> tuple[str, SklearnObject]:
    """Find the part that makes the predictions, such as the last step of a pipeline.

    Return the prefix with which keywords of ``fit`` reach that part, and the part.
    """
    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        prefix, predictor = _predictor(last)
        return f"{name}__{prefix}", predictor
    if _is_search(model):
        return _predictor(model.estimator)
    if getattr(model, "regressor", None) is not None:
        return _predictor(model.regressor)
    return "", model


def takes_weights(model: SklearnObject) -> bool:
    """Tell whether the part that predicts can be fitted with weights."""
    taken = inspect.signature(_predictor(model)[1].fit).parameters
    return "sample_weight" in taken or any(
        p.kind is p.VAR_KEYWORD for p in taken.values()
    )


def _weights_undecided(part: SklearnObject, method: str) -> bool:
    """Tell whether a method can take weights, and the user has not said if it should."""
    if not hasattr(part, f"set_{method}_request"):
        return False
    own = part.get_metadata_routing()
    if not hasattr(own, method):  # a router, which lists its own requests as a route
        own = getattr(dict(iter(own)).get("$self_request"), "router", None)
    requests = getattr(own, method).requests if own is not None else {}
    return requests.get("sample_weight", False) is None


def _request_weights(model: SklearnObject) -> None:
    """Have each part that can take weights ask for them, unless the user has chosen."""
    from sklearn.metrics import get_scorer

    for part in parts(model):
        if hasattr(part, "estimator") and hasattr(part, "scoring"):
            if part.scoring is None and not _is_search(part):
                # RFECV would build this scorer itself, and leave its request unset.
                part.scoring = "accuracy" if kind_of(part) == "classifier" else "r2"
            if isinstance(part.scoring, str):
                part.scoring = get_scorer(part.scoring)
        for owner in (part, getattr(part, "scoring", None)):
            for method in ("fit", "score"):
                if _weights_undecided(owner, method):
                    getattr(owner, f"set_{method}_request")(sample_weight=True)


def fit(
    model: SklearnObject,
    table: Array,
    target: Array,
    groups: Array,
    weights: Array | None,
    routed: bool,
) -> bool:
    """Fit `model`, and return whether that took metadata routing.

    Routing is used if the user has turned it on (`routed`), or if there is no other way for
    the weights and the groups to reach the parts that need them. Some models, such as
    ``RFECV``, reveal this only by their error when they are given weights.
    """
    _precompute_splits(model, table, target, groups)
    inner = list(parts(model))
    extra = {"groups": groups} if any(map(_splits_by_group, inner)) else {}
    if weights is None:
        with routing(routed or bool(extra)):
            model.fit(table, target, **extra)
        return routed or bool(extra)
    prefix, predictor = _predictor(model)
    has_inner_pipeline = any(hasattr(part, "steps") for part in parts(predictor))
    if not (extra or has_inner_pipeline or (routed and len(inner) > 1)):
        try:
            with routing(False):
                model.fit(table, target, **{f"{prefix}sample_weight": weights})
            return False
        except ValueError as error:
            if "enable_metadata_routing" not in str(error):
                raise
    with routing(True):
        _request_weights(model)
        model.fit(table, target, **extra, sample_weight=weights)
    return True
