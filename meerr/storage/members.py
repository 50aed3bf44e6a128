"""The members that every format has: the table, the options and the estimates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from meerr._arrays import Array
from meerr.core.whitening import Whitening
from meerr.data.table import Table
from meerr.distributions.working import Splines
from meerr.encoding.design import Coordinates
from meerr.encoding.reuse import Blueprint
from meerr.encoding.training import Origin
from meerr.inference.estimates import Estimates
from meerr.storage import values


@dataclass(frozen=True)
class Contents:
    """A file's JSON header and its arrays."""

    header: dict[str, Any]
    arrays: dict[str, Array]

    def under(self, prefix: str) -> dict[str, Array]:
        """Return the arrays in one folder of the archive."""
        start = f"{prefix}/"
        names = (name for name in self.arrays if name.startswith(start))
        return {name.removeprefix(start): self.arrays[name] for name in names}

    @property
    def fits(self) -> list[dict[str, Array]]:
        """Each fit's arrays, best first."""
        count = min(self.header["fits"], len(self.arrays))
        return [self.under(f"fit{k}") for k in range(count)]

    @property
    def coordinates(self) -> Coordinates:
        """What gives the internal parameters their meaning."""
        arrays = self.arrays
        return Coordinates(
            splines=Splines(arrays["knots"]),
            unwhiten=arrays["unwhiten"],
            whitening=Whitening(arrays["center"], arrays["rotation"]),
            unwhiten_dispersion=arrays.get("unwhiten_dispersion"),
            supports=arrays.get("supports"),
            order=arrays.get("order"),
        )

    def estimates(self, cov_type: str, df: float) -> Estimates:
        """Return the estimates as they were reported."""
        names = pd.Index(self.header["names"], dtype=object)
        params = pd.Series(self.arrays["params"], names)
        covariance = pd.DataFrame(self.arrays["covariance"], names, names)
        return Estimates(params, covariance, cov_type, df)

    def table(self) -> Table:
        """Return the rows, trusting nothing about them."""
        columns: dict[str, Array | pd.Categorical] = {}
        labels = values.unpack_index(self.header["index"])
        for k, column in enumerate(self.header["columns"]):
            data, levels = self.arrays[f"column{k}"], column["levels"]
            if data.shape != (len(labels),):
                raise ValueError(f"column {column['name']!r} has the wrong length")
            if levels is not None:
                levels, ordered = pd.Index(levels, dtype=object), "ordered" in column
                data = pd.Categorical.from_codes(data, levels, ordered)
            columns[column["name"]] = data
        visits = self.part("visits")
        return Table(columns, labels, visits=visits)

    def part(self, name: str) -> Table | None:
        """Return a further table that was saved under a name, if there is one."""
        header = self.header.get(name)
        return None if header is None else Contents(header, self.under(name)).table()

    def with_part(self, name: str, table: Table | None) -> "Contents":
        """Invert `part`."""
        if table is None:
            return self
        own = Contents.of_table(table)
        arrays = {f"{name}/{key}": array for key, array in own.arrays.items()}
        return Contents(self.header | {name: own.header}, self.arrays | arrays)

    @classmethod
    def of_table(cls, table: Table) -> "Contents":
        """Invert `table`."""
        columns, arrays = [], {}
        for k, (name, column) in enumerate(table.columns.items()):
            if isinstance(column, np.ndarray):
                levels, arrays[f"column{k}"] = None, column
            else:
                levels, arrays[f"column{k}"] = list(column.categories), column.codes
            ordered = {"ordered": True} if getattr(column, "ordered", False) else {}
            columns.append({"name": name, "levels": levels, **ordered})
        header = {"columns": columns, "index": values.pack_index(table.labels)}
        return cls(header, arrays).with_part("visits", table.visits)

    def blueprint(
        self,
        functions: Mapping[str, object],
        origin: Origin,
        external: Table | None = None,
    ) -> Blueprint:
        """Return what makes the design again."""
        variables = self.header["variables"].items()
        return Blueprint(
            formula=self.header["formula"],
            table=self.table(),
            external=external,
            options=values.unpack_options(self.header["options"], functions),
            variables={
                name: values.unpack(name, v, functions) for name, v in variables
            },
            origin=origin,
        )
