"""For callers that take the keywords of either `fit_maxima` or `fit_exceedances`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from factorjax.errors import InputError
from factorjax.fitting.fit_exceedances import fit_exceedances
from factorjax.fitting.fit_maxima import fit_maxima
from factorjax.margins.catalogue import MARGINS
from factorjax.problem.options import Options


def options_for(model: Any, keywords: Mapping[str, Any]) -> Options:
    """A threshold means exceedances, and so do margins that only exceedances have."""
    over = any(keywords.get(name) is not None for name in ("quantile", "threshold"))
    over = over or keywords.get("margins") in list(
        MARGINS["exceedances"].keys() - MARGINS["maxima"].keys()
    )
    function: Callable = fit_exceedances if over else fit_maxima
    if unknown := keywords.keys() - inspect.signature(function).parameters.keys():
        hint = "" if over else " For exceedances, give a quantile or a threshold."
        raise InputError(f"{min(unknown)} is not an option of {function.__name__}.{hint}")
    if "covariates" in keywords:
        raise InputError("Here covariates come with the data, as read_data(data, covariates=...).")
    return Options(kind="exceedances" if over else "maxima", model=model, **keywords)
