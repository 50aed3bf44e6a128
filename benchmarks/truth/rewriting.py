"""The same study, written in another way."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.truth.studies import Study

_DESIGN = "cluster", "strata", "replicate_weights", "replicate_type", "rho", "fpc"
_LATER_REPLICATE = re.compile(r" \+ (\w+\()?w[23]\)?")


def shuffled(study: Study) -> Study:
    """Return it with its rows in another order."""
    external = study.options.get("external")
    return study.changed(
        study.data.sample(frac=1, random_state=0),
        external=None if external is None else external[::-1],
    )


def in_clusters(study: Study, cluster: object, stratum: object = None) -> Study:
    """Return it with another sampling design, and the same weights."""
    data = study.data.assign(own_cluster=cluster, own_stratum=stratum)
    strata = None if stratum is None else "own_stratum"
    plain = study.changed(data, **dict.fromkeys(_DESIGN))
    return plain.changed(cluster="own_cluster", strata=strata)


def as_long(study: Study) -> Study:
    """Return it with a row for each replicate."""
    replicates = study.data.filter(regex="^w[123]$").columns
    others = study.data.drop(columns=replicates).assign(subject=study.data.index)
    visits = [others.assign(w1=study.data[name]) for name in replicates]
    data = pd.concat(visits).dropna(subset="w1").sort_index().reset_index(drop=True)
    formula = _LATER_REPLICATE.sub("", study.formula)
    return replace(study.changed(data, subject="subject"), formula=formula)


def _with_left(study: Study, left: str) -> Study:
    return replace(study, formula=left + study.formula[study.formula.index(" ~") :])


def a_row_a_trial(study: Study, shares: pd.Series, trials: pd.Series) -> Study:
    """Return binomial counts as a row for each trial."""
    rows = study.data.index.repeat(trials.astype(int))
    data = study.data.loc[rows]
    position = data.groupby(level=0).cumcount()
    y = (position < np.round(shares * trials).loc[rows]) * 1.0
    data = data.assign(y=y.where(data["y"].notna())).reset_index(drop=True)
    return _with_left(study.changed(data, trials=None), "y")


def as_counts(study: Study) -> Study:
    """Return rows that are alike but for their outcome as one row of counts."""
    alike = [name for name in study.data if name != "y"]
    data = study.data.groupby(alike)["y"].agg(y="sum", count="size").reset_index()
    if study.options["family"] == "poisson":
        return study.changed(data, exposure="count")
    return _with_left(study.changed(data), "cbind(y, count - y)")
