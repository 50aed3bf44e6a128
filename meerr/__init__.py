"""Regression and prediction intervals when a covariate is measured with error.

Start from `eiv`. The method is that of Jiang and Ma, *Prediction in Measurement
Error Models*, on the efficient score of Tsiatis and Ma.
"""

from meerr import datasets, studies
from meerr._version import __version__
from meerr.deconvolution import deconvolve
from meerr.distribution import LatentDistribution
from meerr.distributions.family import Family
from meerr.errors import MeerrError, MeerrWarning
from meerr.model import MeasurementErrorModel, eiv, load
from meerr.pooling import PooledResults, pool
from meerr.results import Results
from meerr.rule import PredictionRule

__all__ = [
    "Family",
    "LatentDistribution",
    "MeasurementErrorModel",
    "MeerrError",
    "MeerrWarning",
    "PooledResults",
    "PredictionRule",
    "Results",
    "__version__",
    "datasets",
    "deconvolve",
    "eiv",
    "load",
    "pool",
    "studies",
]
