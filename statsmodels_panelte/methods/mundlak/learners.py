"""Cross-fitting a scikit-learn style estimator."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...support.errors import IdentificationError, PanelDataError, show
from ...support.options import optional_module
from ...support.parallel import run_jobs
from ...support.storage import Foreign, Stored
from ...support.types import Array
from . import composites
from .composites import Part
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
    routed : bool
        Whether metadata routing was on when the model was made.
    """

    option: str
    name: str
    classifies: bool
    template: Foreign | None
    routed: bool = False

    def fresh(self, seed: int) -> Part:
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
        """Whether it is made of trees, which reproduce their own training rows."""
        if self.template is None:
            return True
        parts = composites.parts(self.template.get())
        return any(hasattr(part, "max_depth") for part in parts)


def read_learner(option: str, given: Part, binary: bool) -> Learner | None:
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
    """Fit on the rows `train`, and predict the rows `test`."""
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
    keywords, routed = composites.fit_arguments(
        model, x, target, groups[train], weights, learner.routed
    )
    with composites.routing(routed):
        model.fit(x, target, **keywords)
        return _predict(learner, model, table[test])


def _predict(learner: Learner, model: Part, x: Array) -> Array:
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
    arms: list[int | None],
    sample: Sample,
    seed: int,
    n_jobs: int | None,
) -> list[Array]:
    """Predict every row from each of `arms` in the other folds; None is both arms."""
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
            train = np.full(len(target), True) if arm is None else sample.d == arm
            test = sample.fold_rows(fold)
            if sample.folds > 1:
                train[test] = False
            jobs.append(((target[train] - centre) / scale, train, test))
    weights = None
    if sample.sampling is not None:
        weights = sample.groups.expand(sample.sampling / sample.sampling.mean())
    groups = sample.groups.expand(sample.places)
    task = partial(_fit_fold, learner, table, groups, weights, seed % 2**32)
    done = run_jobs(task, jobs, n_jobs=n_jobs, label=f"{learner.option} folds")
    fitted = np.concatenate(done).reshape(len(arms), -1) * scale + centre
    if not np.isfinite(fitted).all():
        raise IdentificationError(
            f"`{learner.option}` ({learner.name}) predicted "
            f"{fitted[~np.isfinite(fitted)][0]}. Choose another learner."
        )
    return list(fitted)
