"""Options, data and results as JSON values and arrays: nothing that could run when read."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from factorjax.data import Observations, Sites
from factorjax.errors import InputError
from factorjax.margins.formulas import GEV
from factorjax.models.model import Model
from factorjax.problem.options import Options

#: The options that format 2 added, with the values under which fits of format 1 were made.
AS_IN_FORMAT_1: dict[str, Any] = {"rounding": None, "censor": None, "lone_values": False}
_PROBES = np.geomspace(1e-3, 1e2, 16)


def pack(value: Any, store: Callable[[np.ndarray], Any]) -> Any:
    """JSON values, with {"$array": store(array)} for arrays and for numbers that JSON lacks."""
    if isinstance(value, np.generic):
        value = value.item()
    if (
        value is None
        or isinstance(value, str | int)
        or (isinstance(value, float) and math.isfinite(value))
    ):
        return value
    if isinstance(value, Mapping):
        return {str(key): pack(item, store) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [pack(item, store) for item in value]
    array = np.asarray(value)
    return {"$array": store(array if array.dtype.kind in "biufU" else array.astype(str))}


def unpack(value: Any, fetch: Callable[[Any], np.ndarray]) -> Any:
    if isinstance(value, dict) and value.keys() == {"$array"}:
        array = fetch(value["$array"])
        return array if array.ndim else array.item()
    if isinstance(value, dict):
        return {key: unpack(item, fetch) for key, item in value.items()}
    return tuple(unpack(item, fetch) for item in value) if isinstance(value, list) else value


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def describe(obs: Observations, sites: Sites | None, options: Options) -> dict[str, Any]:
    """A user's optimiser is left out. Their correlation function leaves only some of its values."""
    model, settings = _fields(options.model), _fields(options)
    if callable(model["correlation"]):
        model["correlation"] = np.asarray(model["correlation"](_PROBES), float)
    del settings["optimizer"]
    margins = _fields(options.margins) if isinstance(options.margins, GEV) else options.margins
    settings |= {"model": model, "margins": margins}
    return {"data": _fields(obs), "sites": sites and _fields(sites), "options": settings}


def restore(
    described: dict[str, Any], correlation: Callable | None
) -> tuple[Observations, Sites | None, Options]:
    settings = dict(described["options"])
    model = dict(settings["model"])
    model["anisotropy"] = bool(model["anisotropy"])
    if not isinstance(model["correlation"], str):
        if correlation is None or not np.allclose(
            correlation(_PROBES), model["correlation"], 1e-9, 0
        ):
            raise InputError(
                "This fit used a correlation function of your own, which a file cannot hold. "
                "Pass the same function as load(path, correlation=...)."
            )
        model["correlation"] = correlation
    settings["model"] = Model(**model)
    if isinstance(settings["margins"], dict):
        flags: dict[str, Any] = {
            name: bool(settings["margins"][name]) for name in ("joint", "log_scale")
        }
        settings["margins"] = GEV(**settings["margins"] | flags)
    sites = described["sites"] and Sites(**described["sites"])
    return Observations(**described["data"]), sites, Options(**settings)
