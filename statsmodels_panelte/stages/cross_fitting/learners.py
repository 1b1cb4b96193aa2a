"""Cross-fitting a learner: any model with scikit-learn's ``fit`` and ``predict``."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...support.errors import IdentificationError, PanelDataError, show
from ...support.options import optional_module
from ...support.parallel import run_jobs
from ...support.storage import Foreign, Stored
from ...support.types import Array
from . import composites
from .composites import SklearnObject
from .folds import Folds

_FOREST = {"n_estimators": 100, "min_samples_leaf": 10, "max_features": 0.5}


@dataclass(frozen=True)
class Learner(Stored):
    """A user's model, or the random forest that the option "forest" stands for.

    Attributes
    ----------
    option : str
        The name of the argument that it was passed as, for messages.
    name : str
        The name of its class, for messages.
    classifies : bool
        Whether predictions come from ``predict_proba``.
    template : Foreign or None
        An unfitted copy of the user's model, or None for the random forest.
    routed : bool
        Whether scikit-learn's metadata routing was on when it was passed.
    """

    option: str
    name: str
    classifies: bool
    template: Foreign | None
    routed: bool = False

    def fresh(self, seed: int) -> SklearnObject:
        """Return an unfitted copy, with every unset ``random_state`` set to `seed`."""
        if self.template is None:
            ensemble = optional_module("sklearn.ensemble", "ml")
            kind = "Classifier" if self.classifies else "Regressor"
            return getattr(ensemble, f"RandomForest{kind}")(
                **_FOREST, random_state=seed
            )
        model = composites.cloned(self.template.get())
        composites.seed_parts(model, seed)
        return model

    @property
    def grows_trees(self) -> bool:
        """Whether it is made of trees, which fit their own training rows too well."""
        if self.template is None:
            return True
        parts = composites.parts(self.template.get())
        return any(hasattr(part, "max_depth") for part in parts)


def read_learner(option: str, given: SklearnObject, binary: bool) -> Learner | None:
    """Check the learner that was `given` as the argument `option`, which may be None.

    If the target is `binary`, "forest" stands for a classifier, and else for a regressor.
    """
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
    # A stack has no predict() until it is fitted.
    kind, name = composites.kind_of(given), type(given).__name__
    classifies = kind == "classifier" or hasattr(given, "predict_proba")
    if not (
        hasattr(given, "fit") and (kind or classifies or hasattr(given, "predict"))
    ):
        raise PanelDataError(
            f"`{option}` must be 'forest', or an estimator with fit() and predict() or "
            f"predict_proba(), as in scikit-learn; got {show(given)}."
        )
    template = Foreign(composites.cloned(given), f"`{option}`")
    return Learner(option, name, classifies, template, composites.routing_is_on())


def _fit_fold(
    learner: Learner,
    table: Array,
    groups: Array,
    weights: Array | None,
    seed: int,
    job: tuple[Array, Array, slice],
) -> Array:
    """Fit on one training set, and predict its held-out fold.

    `job` holds the training rows' target, their mask, and the rows to predict.
    """
    target, train, test = job
    if np.ptp(target) == 0:
        return np.full(len(table[test]), target[0])
    model, x = learner.fresh(seed), table[train]
    target = target.astype(int) if learner.classifies else target
    weights = None if weights is None else weights[train]
    if weights is not None and not composites.takes_weights(model):
        raise PanelDataError(
            f"`{learner.option}` is a {learner.name}, whose fit() takes no sample_weight. "
            "Choose a learner that does, or remove `weights`."
        )
    routed = composites.fit(model, x, target, groups[train], weights, learner.routed)
    with composites.routing(routed):
        return _predict(learner, model, table[test])


def _predict(learner: Learner, model: SklearnObject, x: Array) -> Array:
    if learner.classifies and hasattr(model, "predict_proba"):
        return np.asarray(model.predict_proba(x), dtype=float)[:, 1]
    if hasattr(model, "classes_"):
        raise PanelDataError(
            f"`{learner.option}` is a {learner.name}, which predicts classes but not "
            "their probabilities. Choose a learner with predict_proba()."
        )
    return np.asarray(model.predict(x), dtype=float).ravel()


def cross_fit_learner(
    learner: Learner,
    table: Array,
    target: Array,
    folds: Folds,
    *,
    subsets: Sequence[Array | None] = (None,),
    group_weights: Array | None = None,
    seed: int,
    n_jobs: int | None,
) -> list[Array]:
    """Predict `target` in every row with a learner that is fitted to the other folds.

    Parameters
    ----------
    learner : Learner
        The model. A fresh copy is fitted to each training set.
    table, target : ndarray
        The features and what to predict, with rows in the order of `folds`.
    folds : Folds
        The split. With a single fold, the learner predicts its own training rows.
    subsets : sequence of ndarray or None
        Masks of the rows to train on, such as the treated and the untreated ones.
        None stands for all rows.
    group_weights : ndarray, optional
        The sampling weight of each group.
    seed : int
        The seed for any part of the learner that has none.
    n_jobs : int or None
        The number of workers.

    Returns
    -------
    list of ndarray
        For each subset, the predictions for all rows.
    """
    if learner.classifies and not np.isin(target, (0, 1)).all():
        raise PanelDataError(
            f"`{learner.option}` is a classifier ({learner.name}), but what it must "
            f"predict is not 0/1: it holds {show(target[~np.isin(target, (0, 1))][0])}. "
            "Pass a regressor."
        )
    # Trees lose all precision if the target is tiny or far from zero, so rescale it then.
    centre, scale = target.mean(), target.std() or 1.0
    if learner.classifies or (abs(centre) < 1e4 * scale and scale > 1e-4):
        centre, scale = 0.0, 1.0
    jobs = []
    for subset in subsets:
        for fold in range(folds.count):
            train = np.full(len(target), True) if subset is None else subset.copy()
            test = folds.rows(fold)
            if folds.count > 1:
                train[test] = False
            jobs.append(((target[train] - centre) / scale, train, test))
    weights = None
    if group_weights is not None:
        weights = folds.groups.expand(group_weights / group_weights.mean())
    groups = folds.groups.expand(folds.id_ranks)
    task = partial(_fit_fold, learner, table, groups, weights, seed % 2**32)
    done = run_jobs(task, jobs, n_jobs=n_jobs, label=f"{learner.option} folds")
    fitted = np.concatenate(done).reshape(len(subsets), -1) * scale + centre
    if not np.isfinite(fitted).all():
        raise IdentificationError(
            f"`{learner.option}` ({learner.name}) predicted "
            f"{fitted[~np.isfinite(fitted)][0]}. Choose another learner."
        )
    return list(fitted)
