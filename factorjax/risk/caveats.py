"""What a probability or a return level must be read with."""

import numpy as np
from jaxtyping import Int

from factorjax.fitting.intervals.parameters import HELD_ON_EDGE, held_on_edge
from factorjax.risk.setting import Setting


def _edge(setting: Setting, held: bool) -> list[str]:
    on_edge = held and setting.solution.estimates.status == "boundary"
    return [HELD_ON_EDGE] if on_edge and not setting.posterior else []


def _misfit(setting: Setting, chosen: Int[np.ndarray, " m"]) -> list[str]:
    """Margins at new sites rest on all the fitted ones."""
    margins = setting.solution.margins
    if not setting.at_fitted_sites:
        return margins.misfit_notes()
    return margins.misfit_notes(np.isin(np.arange(len(setting.names)), chosen))


def of_levels(setting: Setting, chosen: Int[np.ndarray, " m"]) -> list[str]:
    return _misfit(setting, chosen) + _edge(setting, setting.solution.options.joint)


def by_variable(setting: Setting) -> list[str]:
    """A short warning for each variable's level, or nothing."""
    misfits = setting.solution.margins.misfits()
    if not setting.at_fitted_sites:
        return ["the fitted margins misfit" * bool(misfits.any())] * len(setting.names)
    return ["its margin misfits" * bool(bad) for bad in misfits]


def of_probability(setting: Setting, chosen: Int[np.ndarray, " m"], error: float) -> list[str]:
    """For an event in the `chosen` variables, computed with this relative numerical `error`."""
    if len(chosen) > 1:
        notes, check = _misfit(setting, chosen), setting.solution.tail_check()
        notes += [check.caveat] if check.caveat else []
        # An interval at independence allows for dependence that the data could hide.
        notes += _edge(setting, held_on_edge(setting.solution) and not check.fitted_independent)
    else:
        notes = of_levels(setting, chosen)
    if error > 0.02:
        size = f"about {error:.0%}" if error < 1 else "larger than the value"
        notes.append(f"This event is too rare to compute closely: the numerical error is {size}.")
    return notes


def of_draws(setting: Setting, margins: bool = True) -> list[str]:
    """For conditional draws, which rest on the dependence and perhaps on the `margins`."""
    caveat = setting.solution.tail_check().caveat
    return (setting.solution.margins.misfit_notes() if margins else []) + (
        [caveat] if caveat else []
    )
