"""Pickle diagnoses and comparisons, each with what it printed.

Run it with the release to be recorded on the path, and with the versions of
.ci/lowest.txt, since pandas reads only pickles that are no newer than itself::

    python tests/diagnostics/saved/write.py tests/diagnostics/saved/release-0.2.pickle.gz
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

import statsmodels_panelte as pte

FORMULA = "y ~ d + x | unit + time"


def reports():
    frame = pte.simulate.imai_kim(36, 6, carryover=1.5, rng=1).round(1)
    frame = frame.drop(columns="effect").assign(twice=2 * frame.x, w=1 + frame.unit % 2)
    staggered = frame.assign(d=1 * (frame.time > 2 + frame.unit % 5))
    read = pte.diagnose(
        "y ~ x | unit + time", frame.assign(y=frame.y + frame.x.shift())
    )
    repr(read)  # it now holds its fitted methods too
    fits = {
        "FE": pte.fe(FORMULA, frame).fit(),
        "DiD": pte.wfe("y ~ d | unit + time", staggered, leads=1).fit(),
    }
    return {
        "reversible": pte.diagnose("y ~ d + x + twice | unit + time", frame),
        "staggered": pte.diagnose(FORMULA, staggered, weights="w"),
        "continuous": read,
        "comparison": pte.compare(fits),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    saved = {
        name: (pickle.dumps(each, 4), repr(each)) for name, each in reports().items()
    }
    Path(sys.argv[1]).write_bytes(gzip.compress(pickle.dumps(saved, 4), mtime=0))
