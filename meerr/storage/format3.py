"""Format 3, which is format 4 but for what its members mean in these places.

* ``method="two_phase"`` raked as `RankedTwoPhase` does.
* In its dialect, a model is encoded as it was then. The code that differs asks for
  ``dialect.version``.
* What a file does not store is computed as it was then: the readings' density, the
  rules of integration, and the cap on an instrument's error variance. The code that
  differs asks for ``problem.older``.
"""

from collections.abc import Mapping

from meerr.estimators.record import Record
from meerr.storage import format4
from meerr.storage.members import Contents
from meerr.storage.ranked_raking import RankedTwoPhase


def restore(contents: Contents, functions: Mapping[str, object]) -> Record:
    """Rebuild a record."""
    header = dict(contents.header)
    if header["method"] == RankedTwoPhase.name:
        header["method"] = RankedTwoPhase.saved_as
    return format4.restore(Contents(header, contents.arrays), functions)
