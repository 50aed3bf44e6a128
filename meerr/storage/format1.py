"""Format 1, and all that it leans on without storing it.

* Its formulas mean what `DIALECT` says, which differs from R in places.
* ``theta`` is the coefficients, sigma's square, the bias terms, the slope and the
  error's variance, in that order.
* Its rows are in `meerr.encoding.training`'s canonical order, and each parameter's
  role is decided again from the formula and the data.
* The witness and the working density's influence belong to the rows that
  `meerr._subsample` picks, which does not depend on numpy's ``Generator``.
* Its standard errors are of the kind "HC1", and its tests are normal.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from meerr._arrays import Array
from meerr._subsample import subsample
from meerr.core.problem import Problem
from meerr.encoding.training import Origin
from meerr.estimators.base import Settings
from meerr.estimators.record import Record
from meerr.storage.members import Contents
from meerr.storage.state import FitState
from meerr.terms import functions as current
from meerr.terms.functions import Category, Dialect, formulaic_spline, polynomials

_WITNESS_ROWS = 200
_UNCHANGED = (
    "center scale standardize contr Treatment Sum Poly Helmert Diff np pi I offset log "
    "cr cs cc mean median sd var"
)
_FROM_NUMPY = "exp exp2 expm1 log2 log10 log1p sqrt abs sin cos tan tanh floor"
_FUNCTIONS = {
    **{name: current.BUILT_IN[name] for name in _UNCHANGED.split()},
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    **{name: getattr(special, name) for name in ("exp10", "logit", "expit")},
    "C": Category,
    "factor": Category,
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "poly": polynomials,
    "bs": formulaic_spline("bs", extrapolation="extend"),
    "ns": formulaic_spline("cr", constraints="center"),
}
DIALECT = Dialect("format 1", _FUNCTIONS, 1)
_THETAS = {
    "theta": "theta",
    "theta_at_plan": "theta_at_nodes",
    "held": "theta_at_bound",
}


def witness_rows(n: int) -> Array:
    """Return the rows whose predictions a file holds."""
    return subsample(n, _WITNESS_ROWS)


def _in_layout(problem: Problem, theta: Array) -> Array:
    """Put each entry of a saved ``theta`` where the layout has it now."""
    own = problem.measured
    names = "mean", "sigma", own.block("bias"), own.block("slope"), own.block("error")
    sizes = [problem.p, 1, own.readings.bias_columns.shape[1], 1]
    return problem.layout.join(dict(zip(names, np.split(theta, np.cumsum(sizes)))))


def restore(contents: Contents, functions: Mapping[str, object]) -> Record:
    """Rebuild a record."""
    dropped = int(contents.header["dropped"])
    origin = Origin(False, DIALECT, contents.coordinates, dropped=dropped)
    design = contents.blueprint(functions, origin).build()
    fits = contents.fits
    for saved in fits:
        for old, new in _THETAS.items():
            if old in saved:
                saved[new] = _in_layout(design.problem, saved.pop(old))
        if "working_influence" in saved:
            fitted = len(saved["working_influence"])
            saved["working_rows"] = subsample(design.problem.n, fitted)
            saved["working_leverage"] = np.zeros(fitted)
            saved["knots"] = contents.arrays["knots"]
            saved["theta_evaluated"] = saved["theta"]
    settings = Settings(start=contents.arrays.get("start"), cov_type="HC1", use_t=False)
    estimates = contents.estimates("HC1", np.inf)
    state = FitState(contents.header["method"], fits, settings, estimates)
    return state.restore(design)
