"""A generator of true models, and the properties that every fit must have.

A model is one `Kind` from each table of `models.AXES`. Its data are simulated.
"""

from benchmarks.truth import properties, rules

__all__ = ["properties", "rules"]  # imported so that they list their checks
