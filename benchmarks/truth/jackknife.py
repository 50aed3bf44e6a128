"""Standard errors from refitting without some of the sampling units."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.truth.studies import Study

Estimator = Callable[[Study], pd.Series]
GROUPS = 8
EXTERNAL_GROUPS = 15
_STRATA = 2


def merged(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series | None]:
    """Merge the sampling units into a few groups, and any strata into fewer."""
    if rows["stratum"].nunique() == 1:
        return rows["unit"] % GROUPS, None
    stratum = rows["stratum"] % _STRATA
    position = rows["unit"].groupby(stratum).rank(method="dense").astype(int)
    return stratum + _STRATA * (position % (GROUPS // _STRATA)), stratum


def _variance(refits: list[pd.Series]) -> pd.Series:
    return (len(refits) - 1) * pd.concat(refits, axis=1).var(axis=1, ddof=0)


def of_rows(
    estimate: Estimator, study: Study, group: pd.Series, stratum: pd.Series | None
) -> pd.Series:
    """Return the variance that sampling the groups causes."""
    if stratum is None:
        tables = (study.data[group != k] for k in np.unique(group))
        return _variance([estimate(study.changed(table)) for table in tables])
    variances = []
    for _, own in group.groupby(stratum):
        count, inside = own.nunique(), group.isin(own)
        weights = study.data["weight"] * np.where(inside, count / (count - 1), 1)
        tables = (study.data.assign(weight=weights)[group != k] for k in own.unique())
        variances.append(_variance([estimate(study.changed(t)) for t in tables]))
    return sum(variances)


def of_external(estimate: Estimator, study: Study) -> pd.Series:
    """Return the variance that sampling the external rows causes."""
    external = study.options["external"]
    group = np.arange(len(external)) % EXTERNAL_GROUPS
    tables = (external[group != k] for k in range(EXTERNAL_GROUPS))
    return _variance([estimate(study.changed(external=table)) for table in tables])
