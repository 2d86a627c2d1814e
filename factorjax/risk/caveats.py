"""What a probability or a return level must be read with."""

import numpy as np
from jaxtyping import Int

from factorjax.risk.scenarios import Setting


def _edge(setting: Setting) -> list[str]:
    if setting.fit.status != "boundary" or setting.posterior:
        return []
    return [
        "The fit lies on an edge or a flat ridge, and this interval holds it there, so it may be "
        "too narrow. The posterior's intervals do not."
    ]


def _misfit(setting: Setting, chosen: Int[np.ndarray, " m"]) -> list[str]:
    """Margins at new sites rest on all the fitted ones."""
    fit = setting.fit
    if setting.names != fit.data.names:
        return fit.margins._misfit_notes()
    return fit.margins._misfit_notes(np.isin(np.arange(len(setting.names)), chosen))


def of_levels(setting: Setting, chosen: Int[np.ndarray, " m"]) -> list[str]:
    return _misfit(setting, chosen) + (_edge(setting) if setting.fit._problem.options.joint else [])


def by_variable(setting: Setting) -> list[str]:
    """A short warning for each variable's level, or nothing."""
    misfits = setting.fit.margins._misfits()
    if setting.names != setting.fit.data.names:
        return ["the fitted margins misfit" * bool(misfits.any())] * len(setting.names)
    return ["its margin misfits" * bool(bad) for bad in misfits]


def of_probability(setting: Setting, chosen: Int[np.ndarray, " m"], error: float) -> list[str]:
    """For an event in the `chosen` variables, computed with this relative numerical `error`."""
    if len(chosen) > 1:
        notes, premise = _misfit(setting, chosen), setting.fit._premise()
        notes += [premise.caveat] if premise.caveat else []
        # An interval at independence allows for dependence that the data could hide.
        notes += [] if premise.fitted_independent else _edge(setting)
    else:
        notes = of_levels(setting, chosen)
    if error > 0.02:
        size = f"about {error:.0%}" if error < 1 else "larger than the value"
        notes.append(f"This event is too rare to compute closely: the numerical error is {size}.")
    return notes
