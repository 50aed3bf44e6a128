"""Format 2, which is format 3 but for what its members mean in these places.

* It has no ``choice``, since the user named the method.
* ``method="moments"`` solved the equations of `WeightedMoments`, and stored no arrays.
* In its dialect, ``ns`` is always centred, and times are tied only if they are equal.
  The model of X sees only the mean's own columns, and takes a step in X for smooth.
  A survey's degrees of freedom count empty clusters, and its covariance has the factor
  ``(n - 1) / (n - p)``.
"""

from collections.abc import Mapping

from meerr.estimators.record import Record
from meerr.storage import format3
from meerr.storage.members import Contents
from meerr.storage.weighted_moments import WeightedMoments


def restore(contents: Contents, functions: Mapping[str, object]) -> Record:
    """Rebuild a record."""
    header, arrays = contents.header | {"choice": None}, dict(contents.arrays)
    if header["method"] == "moments":
        header["method"] = WeightedMoments.saved_as
        arrays["fit0/coefficients"] = arrays["params"][: len(arrays["unwhiten"])]
    return format3.restore(Contents(header, arrays), functions)
