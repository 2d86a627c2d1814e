"""Asymmetric factor models for the dependence between extremes, in JAX.

Names are imported on first use, so that importing factorjax loads nothing heavy.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ["ConvergenceWarning", "FactorjaxWarning", "InputError"],
    "laws.base": ["AbstractLaw"],
    "laws.equicorrelated": ["EquicorrelatedFactor"],
    "laws.factor_model": ["FactorModel"],
    "laws.general": ["GeneralFactor"],
    "laws.husler_reiss": ["HuslerReiss"],
    "laws.independent": ["IndependentFactor"],
    "laws.marshall_olkin": ["MarshallOlkin"],
    "laws.nested": ["NestedFactor"],
    "laws.skew": ["SkewHuslerReiss"],
    "models.model": ["Model"],
    "margins.formulas": ["GEV"],
    "likelihoods.composite": ["pairwise_loglik", "triplewise_loglik"],
    "data": ["Observations", "Sites", "block_maxima", "read_data", "read_sites"],
    "inference.batch": ["BatchFit", "fit_batch"],
    "inference.bootstrap": ["Bootstrap", "bootstrap"],
    "inference.compare": ["compare"],
    "inference.fit": ["Fit"],
    "inference.posterior": ["Posterior"],
    "inference.profile": ["profile_interval"],
    "inference.ratio_test": ["RatioTest", "ratio_test"],
    "inference.sampling": ["sample_posterior"],
    "inference.stability": ["threshold_stability"],
    "inference.storage": ["load"],
    "inference.tables": ["Table"],
    "diagnostics.dependence": [
        "chi_curve",
        "pair_diagnostics",
        "pickands_curve",
        "pickands_rmse",
        "tail_dependence",
    ],
    "diagnostics.marginal": ["marginal_qq"],
    "diagnostics.risk": ["Estimate", "exceedance_probability", "return_level", "return_period"],
    "diagnostics.simulation": ["simulate"],
    "report.page": ["write_report"],
    "inference.verbs": ["fit_exceedances", "fit_maxima"],
}
_MODULES = {
    "bayes": "inference.bayes",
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
