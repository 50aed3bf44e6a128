"""Simulations, cross-validation and sensitivity analyses, as tidy tables.

Studies run through joblib. A seed gives the same table at any ``n_jobs`` and on any
backend, and a fit that fails is recorded, never dropped.
"""

from meerr.studies.alzheimers import alzheimers_data, alzheimers_study
from meerr.studies.comparison import compare_methods
from meerr.studies.crossvalidation import cross_validate
from meerr.studies.figures import plot_sensitivity, plot_study
from meerr.studies.scenarios import Scenario, paper_scenario
from meerr.studies.scoring import summarize
from meerr.studies.simulation import simulate
from meerr.studies.whatif import sensitivity

__all__ = [
    "Scenario",
    "alzheimers_data",
    "alzheimers_study",
    "compare_methods",
    "cross_validate",
    "paper_scenario",
    "plot_sensitivity",
    "plot_study",
    "sensitivity",
    "simulate",
    "summarize",
]
