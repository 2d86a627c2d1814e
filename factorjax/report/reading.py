"""A fit in plain language."""

from typing import Any

import numpy as np

from factorjax.inference.fit import Fit
from factorjax.inference.tables import Table

_STATUS = {
    "converged": "The fit converged.",
    "boundary": "The best fit lies on an edge of the model, so read the notes below.",
    "failed": "The fit did not converge. Do not use the numbers on this page.",
}


def opening(fit: Fit) -> str:
    (n, d), what = fit.data.values.shape, "sites" if fit.sites else "variables"
    rows = (
        f"{n} block maxima" if fit.kind == "maxima" else f"the {fit.n_rows} extreme rows out of {n}"
    )
    return (
        f"This page describes the {fit.model.name} model, fitted to {rows} at {d} {what}. "
        f"{_STATUS[fit.status]}"
    )


def findings(fit: Fit, pairs: Table) -> list[str]:
    chi, observed = 2 - np.array(pairs["theta_model"]), 2 - np.array(pairs["theta"])

    def named(k: Any) -> str:
        apart = (
            f", {pairs['distance'][k]:.3g}{' km' * fit.sites.geographic} apart" if fit.sites else ""
        )
        return f"{pairs['first'][k]} and {pairs['second'][k]}{apart}"

    strength = (
        f"When one of them is very extreme, another is too {np.median(chi):.0%} of the time, "
        "for a typical pair."
    )
    if len(chi) > 1:
        strength += (
            f" That runs from {chi.min():.0%} ({named(chi.argmin())}) to {chi.max():.0%} "
            f"({named(chi.argmax())})."
        )
    gap = np.nanmean(chi - observed)
    agreement = (
        "Counted straight from the data, these shares differ from the model's by "
        f"{100 * np.nanmean(np.abs(chi - observed)):.1f} percentage points on average."
    )
    if abs(gap) > 0.05:
        agreement += (
            f" The model {'over' if gap > 0 else 'under'}states the dependence by "
            f"{100 * abs(gap):.0f} points overall."
        )
    asymmetry = np.array(pairs["asymmetry_model"])
    k = np.abs(asymmetry).argmax()
    if abs(asymmetry[k]) < 1e-4:
        shape = (
            "The fitted dependence is symmetric: in each pair, neither member is the more "
            "likely to be extreme alone."
        )
    else:
        shape = (
            f"The fitted dependence is asymmetric, most of all between {named(k)}, where "
            f"{pairs['second' if asymmetry[k] > 0 else 'first'][k]} is the more likely to "
            "be extreme alone. "
            "This page does not test whether that asymmetry is real; factorjax.ratio_test does."
        )
    return [strength, agreement, shape]
