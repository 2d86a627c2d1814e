"""Asymmetric factor models for the dependence between extremes, in JAX.

Names are imported on first use, so that importing factorjax loads nothing heavy.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ["ConvergenceWarning", "FactorjaxWarning", "InputError"],
    "laws.base": ["AbstractLaw"],
    "laws.gaussian.equicorrelated": ["EquicorrelatedFactor"],
    "laws.gaussian.factor_model": ["FactorModel"],
    "laws.gaussian.general": ["GeneralFactor"],
    "laws.gaussian.husler_reiss": ["HuslerReiss"],
    "laws.gaussian.independent": ["IndependentFactor"],
    "laws.gaussian.marshall_olkin": ["MarshallOlkin"],
    "laws.gaussian.nested": ["NestedFactor"],
    "laws.gaussian.skew": ["SkewHuslerReiss"],
    "models.model": ["Model"],
    "margins.formulas": ["GEV"],
    "likelihoods.composite": ["pairwise_loglik", "triplewise_loglik"],
    "data": ["Observations", "Sites", "block_maxima", "read_data", "read_sites"],
    "batch.fit_batch": ["BatchFit", "fit_batch"],
    "uncertainty.bootstrap": ["Bootstrap", "bootstrap"],
    "uncertainty.compare": ["compare"],
    "fitting.result": ["Fit"],
    "posterior.result": ["Posterior"],
    "uncertainty.profile_interval": ["profile_interval"],
    "uncertainty.ratio_test": ["RatioTest", "ratio_test"],
    "posterior.sample_posterior": ["sample_posterior"],
    "batch.threshold_stability": ["threshold_stability"],
    "saving.archive": ["load"],
    "tables": ["Table"],
    "diagnostics.dependence": [
        "chi_curve",
        "pair_diagnostics",
        "pickands_curve",
        "pickands_rmse",
        "tail_dependence",
    ],
    "diagnostics.marginal": ["marginal_qq"],
    "risk.exceedance_probability": [
        "Estimate",
        "exceedance_probability",
        "return_level",
        "return_period",
    ],
    "risk.simulate": ["simulate"],
    "report.page": ["write_report"],
    "fitting.fit_maxima": ["fit_exceedances", "fit_maxima"],
}
_MODULES = {
    "bayes": "posterior.bayes",
    "datasets": "datasets",
    "plot": "report.plot",
    "special": "special",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"factorjax.{_MODULES[name]}")
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"factorjax.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module 'factorjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
