"""Every cure that a caution names is applied, and must remove that caution."""

import importlib
import pickle
import pkgutil

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte
from statsmodels_panelte.support.cautions import KINDS
from tests.contract import cures

EXAMPLES = [
    example
    for module in pkgutil.iter_modules(cures.__path__)
    for example in importlib.import_module(f"{cures.__name__}.{module.name}").EXAMPLES
]
CATEGORIES = (
    pte.PanelDataWarning,
    pte.FewClustersWarning,
    pte.IdentificationWarning,
    pte.ConvergenceWarning,
)


def works(example, cure):
    try:
        return not example.cautions(cure)
    except (pte.PanelDataError, pte.IdentificationError):
        return False


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.kind.name)
def test_the_cure_removes_the_caution(example):
    caution, *_ = example.cautions()
    assert caution.cures
    assert not any(
        isinstance(value, np.ndarray | pd.Series | pd.Index | pd.DataFrame)
        for value in caution.values.values()
    )
    assert str(pickle.loads(pickle.dumps(caution))) == str(caution)
    failed = set()
    for cure in caution.cures:
        first = next(iter(cure.options))
        assert first == "formula" or first in str(caution)
        if not works(example, cure):
            failed.add(first)
    assert failed == set(example.failing)
    if failed:
        pytest.xfail(" ".join(example.failing.values()))


def test_every_kind_with_a_cure_has_an_example():
    with_cure = {
        name
        for name, kind in KINDS.items()
        if any("Cure" in str(p.annotation) for p in kind.signature.parameters.values())
    }
    assert with_cure == {example.kind.name for example in EXAMPLES}


def test_every_kind_is_issued_as_a_public_subclass():
    assert {kind.category for kind in KINDS.values()} == set(CATEGORIES)
    assert all(issubclass(category, pte.PanelWarning) for category in CATEGORIES)


def test_each_warning_has_the_class_of_its_kind(frame, recwarn):
    few = frame[frame.unit < 12].assign(twice=lambda f: 2 * f.x)
    pte.fe("y ~ d + x + twice | unit", few).fit()
    assert [w.category for w in recwarn] == [
        pte.PanelDataWarning,
        pte.FewClustersWarning,
    ]
