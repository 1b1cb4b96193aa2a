"""Cross-fitting a scikit-learn style estimator."""

import copy
import inspect
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..support.errors import IdentificationError, PanelDataError, show
from ..support.options import optional_module
from ..support.parallel import run_jobs
from ..support.storage import Foreign, Stored
from ..support.types import Array
from .sample import Sample

_FOREST = {"n_estimators": 100, "min_samples_leaf": 10, "max_features": 0.5}


@dataclass(frozen=True)
class Learner(Stored):
    """A model for the treatment or the outcome: a user's, or else the stock forest.

    Attributes
    ----------
    option : str
        The argument that it came in.
    classifies : bool
        Whether predictions come from ``predict_proba``.
    """

    option: str
    name: str
    classifies: bool
    template: Foreign | None

    def fresh(self, seed: int) -> Any:
        """Return an unfitted copy, with every unset ``random_state`` set to `seed`."""
        if self.template is None:
            ensemble = optional_module("sklearn.ensemble", "ml")
            kind = "Classifier" if self.classifies else "Regressor"
            return getattr(ensemble, f"RandomForest{kind}")(
                **_FOREST, random_state=seed
            )
        model = _clone(self.template.get())
        if hasattr(model, "get_params") and hasattr(model, "set_params"):
            unset = {
                name: seed
                for name, value in model.get_params().items()
                if name.split("__")[-1] == "random_state" and value is None
            }
            model.set_params(**unset)
        elif getattr(model, "random_state", seed) is None:
            model.random_state = seed
        return model

    @property
    def grows_trees(self) -> bool:
        """Whether it is made of trees, which reproduce their own training rows."""
        return self.template is None or hasattr(self.template.get(), "max_depth")


def _clone(model: Any) -> Any:
    try:
        from sklearn.base import clone
    except ImportError:
        return copy.deepcopy(model)
    return clone(model, safe=False)


def read_learner(option: str, given: Any, binary: bool) -> Learner | None:
    """Check a ``propensity=`` or ``outcome=``; `binary` if it must give chances."""
    if given is None:
        return None
    if isinstance(given, str) and given == "forest":
        optional_module("sklearn.ensemble", "ml")
        return Learner(option, "random forest", binary, None)
    if isinstance(given, type):
        raise PanelDataError(
            f"`{option}` must be an estimator; got the class {given.__name__}. "
            f"Pass {given.__name__}()."
        )
    classifies, name = hasattr(given, "predict_proba"), type(given).__name__
    if not (hasattr(given, "fit") and (classifies or hasattr(given, "predict"))):
        raise PanelDataError(
            f"`{option}` must be 'forest', or an estimator with fit() and predict() or "
            f"predict_proba(), as in scikit-learn; got {show(given)}."
        )
    return Learner(option, name, classifies, Foreign(_clone(given), f"`{option}`"))


def _weight_argument(learner: Learner, model: Any) -> str:
    """Name the keyword of ``fit`` that takes weights; a pipeline's last step's."""
    if hasattr(model, "steps"):
        name, last = model.steps[-1]
        return f"{name}__{_weight_argument(learner, last)}"
    taken = inspect.signature(model.fit).parameters
    if "sample_weight" in taken or any(p.kind is p.VAR_KEYWORD for p in taken.values()):
        return "sample_weight"
    raise PanelDataError(
        f"`{learner.option}` is a {learner.name}, whose fit() takes no sample_weight. "
        "Choose a learner that does, or remove `weights`."
    )


def _fit_fold(
    learner: Learner,
    table: Array,
    weights: Array | None,
    seed: int,
    job: tuple[Array, Array, slice],
) -> Array:
    """Fit on the rows `train`, and predict the rows `test`."""
    target, train, test = job
    if np.ptp(target) == 0:
        return np.full(len(table[test]), target[0])
    model = learner.fresh(seed)
    extra = (
        {} if weights is None else {_weight_argument(learner, model): weights[train]}
    )
    model.fit(
        table[train], target.astype(int) if learner.classifies else target, **extra
    )
    if learner.classifies:
        return np.asarray(model.predict_proba(table[test]), dtype=float)[:, 1]
    if hasattr(model, "classes_"):
        raise PanelDataError(
            f"`{learner.option}` is a {learner.name}, which predicts classes but not "
            "their probabilities. Choose a learner with predict_proba()."
        )
    return np.asarray(model.predict(table[test]), dtype=float).ravel()


def cross_fit_learner(
    learner: Learner,
    table: Array,
    target: Array,
    arms: list[Array],
    sample: Sample,
    seed: int,
    n_jobs: int | None,
) -> list[Array]:
    """For each mask in `arms`, predict every row from that arm in the other folds."""
    if learner.classifies and not np.isin(target, (0, 1)).all():
        raise PanelDataError(
            f"`{learner.option}` is a classifier ({learner.name}), but what it must "
            f"predict is not 0/1: it holds {show(target[~np.isin(target, (0, 1))][0])}. "
            "Pass a regressor."
        )
    # Trees lose every digit on numbers far from zero, or on tiny ones.
    centre, scale = target.mean(), target.std() or 1.0
    if learner.classifies or (abs(centre) < 1e4 * scale and scale > 1e-4):
        centre, scale = 0.0, 1.0
    jobs = []
    for arm in arms:
        for fold in range(sample.folds):
            train, test = arm.copy(), sample.fold_rows(fold)
            if sample.folds > 1:
                train[test] = False
            jobs.append(((target[train] - centre) / scale, train, test))
    weights = None
    if sample.sampling is not None:
        weights = sample.groups.expand(sample.sampling / sample.sampling.mean())
    task = partial(_fit_fold, learner, table, weights, seed % 2**32)
    done = run_jobs(task, jobs, n_jobs=n_jobs, label=f"{learner.option} folds")
    fitted = np.concatenate(done).reshape(len(arms), -1) * scale + centre
    if not np.isfinite(fitted).all():
        raise IdentificationError(
            f"`{learner.option}` ({learner.name}) predicted "
            f"{fitted[~np.isfinite(fitted)][0]}. Choose another learner."
        )
    return list(fitted)
