"""A fit, with its checks and its calibrated rules kept for reuse."""

from functools import cached_property

import pandas as pd

from meerr.checks.diagnostics import (
    Checks,
    departure_warning,
    diagnostics_table,
)
from meerr.checks.finding import Finding
from meerr.checks.guards import fit_warnings
from meerr.checks.method import method_warnings
from meerr.prediction.intervals import IntervalOptions, IntervalRule
from meerr.resources import computing


class Analysis:
    """What results, summaries and plots all draw on."""

    def __init__(self, checks: Checks) -> None:
        self._checks = checks
        self.record = checks.record
        self.design = self.record.design
        self.fit = self.record.fit
        self._rules: dict[IntervalOptions, IntervalRule] = {}

    @property
    def findings(self) -> list[Finding]:
        """The checks of the model's assumptions."""
        return self._checks.findings

    @cached_property
    def warnings(self) -> list[str]:
        """What puts the fit in doubt."""
        with computing("meerr: checking"):
            names = self.design.predictor.names
            doubts = *fit_warnings(self.record), *method_warnings(self.record)
            return [*doubts, *departure_warning(self.findings, names)]

    def diagnostics(self) -> pd.DataFrame:
        """Return the checks as a table."""
        with computing("meerr: checking"):
            return diagnostics_table(self.findings)

    def rule(self, options: IntervalOptions) -> IntervalRule:
        """Calibrate intervals, once for each choice of options."""
        if options.center is not None:  # a function may not give the same twice
            return IntervalRule(self.record, options)
        if options not in self._rules:
            self._rules[options] = IntervalRule(self.record, options)
        return self._rules[options]
