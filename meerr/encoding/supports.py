"""Where each latent variable may lie: near its readings, where the model holds."""

from dataclasses import dataclass, replace

import numpy as np

from meerr._arrays import Array
from meerr.core.first_stage import learnt_values
from meerr.core.measurement import Measurement, MeasurementModel
from meerr.core.observations import Sampling
from meerr.core.parameters import Layout
from meerr.data.table import Table
from meerr.distributions.working import Splines
from meerr.encoding.compiled import Compiled
from meerr.encoding.design import Coordinates
from meerr.errors import InputError

_PROBES = 64  # values at which a mean is tried on a range
_STIR = 1e-3  # in sds, by which the other variables may move meanwhile


@dataclass(frozen=True)
class Supports:
    """The model and the training rows, as far as they bear on the supports."""

    compiled: Compiled
    table: Table
    sampling: Sampling

    def choose(
        self, measurement: MeasurementModel, layout: Layout, saved: Coordinates | None
    ) -> tuple[MeasurementModel, Splines]:
        """Choose where each latent variable may lie, and the first one's splines."""
        if saved is not None:
            splines = [saved.splines]
            supports = (
                [saved.splines.support] if saved.supports is None else saved.supports
            )
        else:
            theta = learnt_values(measurement, layout, self.sampling)
            located = [each.extent(layout, theta) for each in measurement.latents]
            middle = np.array([np.median(w) for w, _ in located])
            stir = np.array(
                [
                    0.0 if scale.levels else _STIR * np.std(w)
                    for scale, (w, _) in zip(self.compiled.latents.scales, located)
                ]
            )
            splines = [
                self._splines(k, variable, *located[k], middle, stir, layout)
                for k, variable in enumerate(measurement.latents)
            ]
            supports = [each.support for each in splines]

        def supported(k: int, variable: Measurement) -> Measurement:
            if k == len(supports):
                return variable
            lower, upper = map(float, supports[k])
            return replace(variable, support=(lower, upper))

        # With only the outcome latent, nothing is ever asked of them.
        return measurement.each(supported), next(iter(splines), Splines(np.arange(2.0)))

    def _splines(
        self,
        k: int,
        variable: Measurement,
        w: Array,
        sd: Array,
        middle: Array,
        stir: Array,
        layout: Layout,
    ) -> Splines:
        if np.ptp(w) == 0:
            label = self.compiled.readers[k].label
            raise InputError(f"The measurement {label} is the same in every row.")
        predictors = [
            *filter(None, [self.compiled.predictor, self.compiled.dispersion])
        ]
        terms = (v for predictor in predictors for v in predictor.variables)
        mixed = any(
            variable.name in v.expression.variables and v.columns for v in terms
        )
        rows = np.repeat(np.arange(len(w)), 2) if mixed else np.zeros(_PROBES, int)
        table = self.table.only(self.compiled.covariates).take(rows)

        def defined(lower: float, upper: float) -> bool:
            own = np.linspace(lower, upper, len(rows))
            own = np.resize([lower, upper], len(rows)) if mixed else own
            t = np.tile(middle, (len(rows), 1))
            t[:, k] = own
            probes = np.append(middle[k], np.linspace(lower, upper, _PROBES))
            if not variable.holds(probes, layout):
                return False
            if len(middle) == 1:
                return all(p.defined(table, own) for p in predictors)
            # poly() or scale() of another variable cannot be learnt from a constant.
            stirred = t + np.outer(np.cos(np.arange(len(rows))), stir)
            stirred[:, k] = own
            each = (
                p.defined(table, t) or p.defined(table, stirred) for p in predictors
            )
            return all(each)

        return self.compiled.latents[k].splines(w, sd, defined, variable.margin)
