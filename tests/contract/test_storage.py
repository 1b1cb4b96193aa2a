"""Saved results open whole: in another process, and in every later release.

``saved/`` holds a file for each model and format version. Never replace one. After
raising the format version, add the new files with ``python -m tests.contract.test_storage``,
run on the lowest supported versions, since newer pandas reads older pickles only. Beside
them, ``v1-numbers.json`` and its kin have what the release that wrote them gave; for
`influence`, its norms.
"""

import gzip
import io
import json
import os
import pickle
import pickletools
import struct
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.support import storage
from tests.contract.cases import CASES
from tests.contract.members import SHARED, try_every_name
from tests.panels import quiet, warned

SAVED = Path(__file__).parent / "saved"
COVARIATES = "x + C(v > 0) + lag(z)"
#: Files whose numbers a later release has corrected.
CORRECTED = {"v1-wfe", "v1-did", "v1-history", "v2-pairs"} | {
    f"v{version}-{name}" for version in (1, 2) for name in ("crc", "gme", "hfe", "msm")
}


def small_fit(case):
    return case.fit(case.frame(units=40, periods=6), COVARIATES)


LOADER = """
import pickle, sys, warnings
warnings.simplefilter("ignore")
from statsmodels.iolib import load_pickle
out = []
for path in sys.argv[2:]:
    res = load_pickle(path)
    new = res.model._source.frame.data[::-1]
    predicted = res.predict(new) if type(res).__name__ == "FixedEffectsResults" else None
    other = res.get_robustcov_results("bootstrap", reps=3)
    out.append((str(res.summary()), res.influence, other.bse, predicted))
pickle.dump(out, open(sys.argv[1], "wb"))
"""


@pytest.mark.slow
def test_results_load_whole_in_another_process(tmp_path):
    scale = 3.0
    options = {"eval_env": {"mine": lambda values: np.tanh(values / scale)}}
    fits = [case.fit(case.frame(), "mine(x) + lag(z)", **options) for case in CASES]
    paths = [tmp_path / f"{case.name}.pickle" for case in CASES]
    for res, path in zip(fits, paths, strict=True):
        res.save(path)
    subprocess.run(
        [sys.executable, "-c", LOADER, tmp_path / "out", *paths],
        check=True,
        cwd=Path(pte.__file__).parents[1],
    )
    for res, (text, influence, bse, predicted) in zip(
        fits, pd.read_pickle(tmp_path / "out"), strict=True
    ):
        assert text == str(res.summary())
        pd.testing.assert_frame_equal(influence, res.influence)
        with quiet():
            assert_allclose(bse, res.get_robustcov_results("bootstrap", reps=3).bse)
        if predicted is not None:
            assert_allclose(predicted[res.fittedvalues.index], res.fittedvalues)


FILES = sorted(path.name.partition(".")[0] for path in SAVED.glob("*.pickle.gz"))


def opened(stem):
    """Load a file, with the numbers that the release which wrote it gives for it."""
    version, name = stem.split("-")
    numbers = json.loads((SAVED / f"{version}-numbers.json").read_text())[name]
    with gzip.open(SAVED / f"{stem}.pickle.gz") as file:
        return pte.FixedEffectsResults.load(file), numbers


def numbers_of(res):
    with quiet():
        return {
            "params": res.params,
            "bse": res.bse,
            "effects": res.effects().iloc[:, :5],
            "influence": np.linalg.norm(res.influence, axis=0),
            "sample": res.sample.sum(),
        }


def test_every_case_has_a_file_in_this_format(case):
    assert f"v{storage.FORMAT_VERSION}-{case.name}" in FILES


@pytest.mark.parametrize("stem", FILES)
def test_an_old_file_keeps_its_numbers(stem):
    loaded, then = opened(stem)
    assert list(loaded.params.index) == then["names"]
    for name, values in numbers_of(loaded).items():
        assert_allclose(np.ravel(values), then[name], rtol=1e-7, err_msg=name)
    assert loaded.estimand[:40] in " ".join(str(loaded.summary()).split())
    assert not try_every_name(loaded).keys() & {*SHARED, "influence", "sample"}


@pytest.mark.slow
@pytest.mark.parametrize("stem", FILES)
def test_new_numbers_from_an_old_file_are_the_old_ones_or_say_why_not(stem):
    loaded, then = opened(stem)
    loaded = pickle.loads(pickle.dumps(loaded))  # saving it again changes nothing
    with quiet():
        refit = loaded.model.fit().get_robustcov_results("cluster", groups="region")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        other = loaded.get_robustcov_results("cluster", groups="region")
    assert type(loaded) is type(refit)
    assert set(vars(loaded)) >= set(vars(refit))
    assert_allclose(other.bse, refit.bse, rtol=1e-5)
    assert_allclose(other.params, then["params"], rtol=1e-5, atol=1e-7)
    corrected = any("since been corrected" in str(w.message) for w in caught)
    assert corrected == (stem in CORRECTED)
    assert corrected != np.allclose(other.bse, then["by_region"], rtol=1e-5)
    assert_allclose(loaded.bse, then["bse"])


def test_an_old_estimate_is_not_resampled_with_a_new_estimator():
    loaded, _ = opened("v1-fe")
    loaded.params += 1
    loaded._estimate.params = loaded.params.to_numpy()
    with warned("whose estimates for this model have since been corrected"):
        other = loaded.get_robustcov_results("cluster-crv3")
    assert_allclose(other.effects(), loaded.model.fit("cluster-crv3").effects())


class Newer:
    """Stands for an object that this pandas is asked to rebuild, and cannot."""

    def __reduce__(self):
        return pd.StringDtype, ("python", np.nan, "a later argument")


def test_a_file_from_a_newer_pandas_names_the_cause(frame, monkeypatch):
    res, file = CASES[0].fit(frame), io.BytesIO()
    res.extra = Newer()
    with monkeypatch.context() as patch:
        patch.setattr(pd, "__version__", "99.0")
        res.save(file)
    for content, cause in [
        (file.getvalue(), "saved under pandas 99.0 and"),
        (pickle.dumps(Newer()), "probably saved under a newer pandas"),
    ]:
        with pytest.raises(pte.PanelDataError, match=f"{cause}.*upgrade pandas"):
            type(res).load(io.BytesIO(content))


def test_a_file_names_one_function_of_ours_and_no_formula_engine(case):
    texts = {
        arg
        for _, arg, _ in pickletools.genops(pickle.dumps(small_fit(case)))
        if isinstance(arg, str)
    }
    modules = {
        text
        for text in texts
        if text.startswith(("statsmodels", "formulaic", "patsy", "scipy", "sklearn"))
    }
    assert modules == {"statsmodels_panelte.support.storage"}


def test_without_data_the_summary_prints_and_no_row_is_left(case, frame):
    secret = frame.assign(
        unit=frame.unit.map("patient{:03}".format), note="confidential"
    )

    def mine(values):
        return values + 0 * len(secret)

    res = case.fit(
        secret,
        "mine(x)",
        weights="w",
        eval_env={"mine": mine},
        fit={"cov_kwds": {"groups": "unit"}},
    )
    res.plot()
    file = io.BytesIO()
    res.save(file, remove_data=True)
    content = file.getvalue()
    assert len(content) < 20_000
    assert b"patient" not in content
    assert b"confidential" not in content
    assert not any(
        struct.pack(form, value) in content
        for value in [*frame.y, *frame.x]
        for form in ("<d", ">d")
    )
    loaded = type(res).load(io.BytesIO(content))
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.effects(), res.effects())
    assert_allclose(loaded.t_test(np.eye(len(res.params))).tvalue.ravel(), res.tvalues)
    with pytest.raises(pte.PanelDataError, match="remove_data"):
        _ = loaded.influence
    assert res.sample.any()  # saving left the original whole


def test_a_failed_save_leaves_the_old_file(frame, tmp_path):
    res, path = CASES[0].fit(frame), tmp_path / "fit.pickle"
    res.save(path)
    before = path.read_bytes()
    res.extra = (value for value in ())
    with pytest.raises(TypeError, match="pickle"):
        res.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_saving_to_a_pipe_writes_through_it(frame, tmp_path):
    res, pipe = CASES[0].fit(frame), tmp_path / "pipe"
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        content = pool.submit(pipe.read_bytes)
        res.save(pipe)
    assert pipe.is_fifo()
    assert_allclose(pickle.loads(content.result()).bse, res.bse)


def test_a_write_protected_file_is_left_alone(frame):
    res, root = CASES[0].fit(frame), os.geteuid() == 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "published.pickle"
        path.write_text("published")
        path.chmod(0o444)
        if root:  # who may write any file
            os.chown(folder, 65534, -1)
            os.seteuid(65534)
        try:
            with pytest.raises(PermissionError, match="published.pickle"):
                res.save(path)
        finally:
            if root:
                os.seteuid(0)
        assert path.read_text() == "published"


def test_a_failed_save_names_the_users_path(frame, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.mine.pickle"):
        CASES[0].fit(frame).save(tmp_path / "absent" / "mine.pickle")


def test_versions_are_checked_and_migrated(frame, monkeypatch):
    res = CASES[0].fit(frame)
    old = pickle.dumps(res)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        patch.setattr(
            type(res), "_upgraded", lambda _, version, state: {**state, "was": version}
        )
        assert pickle.loads(old).was == storage.FORMAT_VERSION - 1
        newer = pickle.dumps(res)
    with pytest.raises(pte.PanelDataError, match="Upgrade"):
        pickle.loads(newer)
    with pytest.raises(pte.PanelDataError, match="damaged"):
        type(res).load(io.BytesIO(old[:500]))


def write_missing_files():
    version = f"v{storage.FORMAT_VERSION}"
    record = SAVED / f"{version}-numbers.json"
    numbers = json.loads(record.read_text()) if record.exists() else {}
    for case in (case for case in CASES if f"{version}-{case.name}" not in FILES):
        res = small_fit(case)
        path = SAVED / f"{version}-{case.name}.pickle.gz"
        with gzip.GzipFile(path, "wb", mtime=0) as file, quiet():
            res.save(file)
            by_region = res.get_robustcov_results("cluster", groups="region").bse
        found = {**numbers_of(res), "by_region": by_region, "names": res.params.index}
        numbers[case.name] = {k: np.ravel(v).tolist() for k, v in found.items()}
    lines = (f" {json.dumps(name)}: {json.dumps(own)}" for name, own in numbers.items())
    record.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write_missing_files()
