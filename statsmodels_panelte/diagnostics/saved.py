"""Opening the diagnoses and comparisons that releases 0.1 and 0.2 pickled.

Those are plain pickles, which name each class and function by its module. So the
following names must stay where they are, even if only as aliases:

- ``diagnosis.Diagnosis`` and ``comparison.Comparison``;
- ``adoption.Adoption``, ``advice.Verdict``, ``case.Case`` and ``checks.Finding``;
- ``Call``, ``Fitter`` and ``Wording`` in ``calls``;
- ``Candidate``, ``Shortlist`` and every function or method that a candidate has as its
  ``review``, in ``candidates``.
"""

from ..support.storage import Stored
from ..support.types import State


class FormerlyPlain(Stored):
    """A stored class whose objects were plain pickles up to release 0.2."""

    def __setstate__(self, saved: tuple[int, State] | State) -> None:
        # A plain pickle has no version. Where releases 0.1 and 0.2 differ, the class's
        # `_upgraded` tells them apart by their attributes.
        super().__setstate__((2, saved) if isinstance(saved, dict) else saved)
