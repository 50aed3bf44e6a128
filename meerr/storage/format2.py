"""Format 2, which is format 3 but for what its members mean in these places.

* It has no ``choice``, since the user named the method.
* ``method="moments"`` solved the equations of `WeightedMoments`, and stored no arrays.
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
