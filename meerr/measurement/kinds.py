"""The kinds of measurement. The first that serves a part reads it."""

from meerr.measurement.base import Reader
from meerr.measurement.berkson import Berkson
from meerr.measurement.censored import Censored
from meerr.measurement.classical import Classical
from meerr.measurement.indicators import Indicators
from meerr.measurement.misclassified import Misclassified
from meerr.measurement.occasions import Occasions
from meerr.measurement.proxy import Proxy
from meerr.measurement.varying_sd import VaryingSd

MEASUREMENTS: list[type[Reader]] = [
    Censored,
    Berkson,
    VaryingSd,
    Occasions,
    Classical,
    Indicators,
    Misclassified,
    Proxy,
]


def spellings() -> list[str]:
    """Return the words that name a kind, as in ``w ~ word(X)``."""
    return [kind.spelling for kind in MEASUREMENTS if not issubclass(kind, Classical)]
