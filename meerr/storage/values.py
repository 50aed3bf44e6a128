"""Options, constants and row labels as plain data, and back."""

import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from meerr.data.options import Options
from meerr.distributions.families import FAMILIES
from meerr.errors import InputError, listing

_LINKS = [
    "Identity",
    "Log",
    "LogC",
    "Logit",
    "Probit",
    "Cauchy",
    "CLogLog",
    "LogLog",
    "Sqrt",
    "InversePower",
    "InverseSquared",
    "Power",
]
_STATSMODELS_FAMILIES = ("Gaussian", "Binomial", "Poisson", "Gamma", "NegativeBinomial")
_PASS_AGAIN = {"kind": "passed again"}


def pack(value: Any) -> Any:
    """Return a constant as JSON data, or a marker that it must be passed again."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"kind": "array", "items": value.tolist()}
    if isinstance(value, pd.DataFrame):
        parts = value.to_dict("split").values()
        return {"kind": "table", "items": [*map(pack, parts)]}
    if type(value) in (list, tuple, dict):
        items = [*map(pack, value.items() if isinstance(value, dict) else value)]
        packed = {"kind": type(value).__name__, "items": items}
        return _PASS_AGAIN if _PASS_AGAIN in items else packed
    if isinstance(value, np.ufunc) and vars(np).get(value.__name__, False) is value:
        return {"kind": "ufunc", "name": value.__name__}
    if isinstance(value, ModuleType) and value is np:
        return {"kind": "numpy"}
    return _PASS_AGAIN


def unpack(name: str, data: Any, functions: Mapping[str, Any]) -> Any:
    """Invert `pack`. ``functions`` holds what the caller has passed again."""
    if not isinstance(data, dict):
        return data
    if data == _PASS_AGAIN:
        if name not in functions:
            raise InputError(
                f"These results use your own {name!r}, and a file holds no code. Pass "
                f"it again: meerr.load(path, functions={{{name!r}: ...}})."
            )
        return functions[name]
    if data["kind"] == "numpy":
        return np
    if data["kind"] == "ufunc":
        if not isinstance(function := vars(np)[data["name"]], np.ufunc):
            raise ValueError(f"{data['name']!r} is not an element-wise function")
        return function
    if data["kind"] == "table":
        index, columns, cells = (unpack(name, own, functions) for own in data["items"])
        return pd.DataFrame(cells, index, columns)
    kinds: Any = {"array": np.array, "list": list, "tuple": tuple, "dict": dict}
    build = kinds[data["kind"]]
    return build([unpack(name, item, functions) for item in data["items"]])


def pack_options(options: Options) -> dict[str, Any]:
    """Return the options as JSON data."""
    return options.as_arguments() | {
        "family": _pack_family(options.family),
        "mean_function": pack(options.mean_function),
        "working_model": [_pack_working(model) for model in options.working_model],
        "error_corr": pack(options.error_corr),
    }


def unpack_options(data: Mapping[str, Any], functions: Mapping[str, Any]) -> Options:
    """Invert `pack_options`."""
    return Options.check(
        **dict(data)
        | {
            "family": _unpack_family(data["family"], functions),
            "mean_function": unpack("mean_function", data["mean_function"], functions),
            "working_model": _unpack_working_models(data["working_model"], functions),
            "error_corr": unpack("error_corr", data.get("error_corr"), functions),
        }
    )


def _pack_family(family: Any) -> Any:
    family = family() if isinstance(family, type) else family
    if type(family) in FAMILIES.values() and not vars(family):
        return family.name
    link: Any = getattr(family, "link", None)
    parts = type(family).__module__, type(link).__module__
    if all(part.startswith("statsmodels") for part in parts):
        name = {n.lower(): n for n in _LINKS}.get(type(link).__name__.lower())
        if name:
            power = link.power if name == "Power" else None
            own = type(family).__name__
            return {"kind": "glm", "name": own, "link": name, "power": power}
    return pack(family)


def _unpack_family(data: Any, functions: Mapping[str, Any]) -> Any:
    if not isinstance(data, dict) or data["kind"] != "glm":
        return unpack("family", data, functions)
    from statsmodels.genmod import families

    if data["name"] not in _STATSMODELS_FAMILIES or data["link"] not in _LINKS:
        raise ValueError(f"{listing([data['name'], data['link']])} is not a family")
    link = getattr(families.links, data["link"])
    link = link() if data["power"] is None else link(float(data["power"]))
    options = {"alpha": 1.0} if data["name"] == "NegativeBinomial" else {}
    return getattr(families, data["name"])(link, check_link=False, **options)


def _pack_working(model: Any) -> Any:
    if isinstance(model, str):
        return model
    from scipy import stats

    name = getattr(getattr(model, "dist", None), "name", "")
    if type(getattr(stats, str(name), None)) is not type(getattr(model, "dist", 0)):
        return _PASS_AGAIN
    args, kwds = pack(model.args), pack(model.kwds)
    return {"kind": "scipy", "name": name, "args": args, "kwds": kwds}


def _unpack_working_models(data: list[Any], functions: Mapping[str, Any]) -> list[Any]:
    """Take those to be passed again from the whole list, or a list of them alone."""
    again = [k for k, entry in enumerate(data) if entry == _PASS_AGAIN]
    given = functions.get("working_model")
    models = dict(enumerate(data))
    if again and isinstance(given, list | tuple):
        if len(given) not in (len(data), len(again)):
            raise InputError(
                f"Pass the {len(data)} working models again, in their order."
            )
        chosen = [given[k] for k in again] if len(given) == len(data) else given
        models.update(zip(again, chosen))
    return [_unpack_working(model, functions) for model in models.values()]


def _unpack_working(data: Any, functions: Mapping[str, Any]) -> Any:
    if not isinstance(data, dict) or data["kind"] != "scipy":
        return unpack("working_model", data, functions)
    from scipy import stats

    distribution = getattr(stats, data["name"])
    if not isinstance(distribution, stats.rv_continuous):
        raise ValueError(f"{data['name']!r} is not a distribution")
    return distribution(*unpack("", data["args"], {}), **unpack("", data["kwds"], {}))


def _zone_name(zone: object) -> str:
    """Return a name from which pandas makes the time zone again, or else UTC."""
    file = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    for name in (str(zone), f"dateutil/{file}" if file else ""):
        try:
            if name and pd.Timestamp(0, tz=name).tz is not None:
                return name
        except (LookupError, ValueError, TypeError):
            continue
    return "UTC"


def pack_index(index: pd.Index) -> list[dict[str, Any]]:
    """Return row labels as JSON data, a level at a time."""
    levels = []
    for k, name in enumerate(index.names):
        level = index.get_level_values(k)
        is_plain = isinstance(name, str | int | None)
        entry: dict[str, Any] = {"name": name if is_plain else str(name)}
        if isinstance(level, pd.RangeIndex):
            entry["range"] = [level.start, level.stop, level.step]
        elif isinstance(level, pd.DatetimeIndex):
            zone = level.tz and _zone_name(level.tz)
            entry |= {"times": level.asi8.tolist(), "unit": level.unit, "zone": zone}
        else:
            plain = (pack(label) for label in level)
            pairs = zip(level, plain)
            entry["labels"] = [str(a) if isinstance(b, dict) else b for a, b in pairs]
        levels.append(entry)
    return levels


def unpack_index(data: list[dict[str, Any]]) -> pd.Index:
    """Invert `pack_index`."""
    levels = []
    for entry in data:
        if "range" in entry:
            level = pd.RangeIndex(*entry["range"])
        elif "times" in entry:
            times = np.array(entry["times"], f"datetime64[{entry['unit']}]")
            level = pd.DatetimeIndex(times)
            if zone := entry["zone"]:
                # Format 1 has the repr of a dateutil zone.
                if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", zone):
                    zone = f"dateutil/{found[1]}"
                level = level.tz_localize("UTC").tz_convert(_zone_name(zone))
        else:
            level = pd.Index(entry["labels"])
        levels.append(level.rename(entry["name"]))
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
