"""The exceptions and warnings that factorjax raises on purpose."""


class InputError(ValueError):
    """Data, sites, parameters or options that cannot be used. The message names the cause."""


class FactorjaxWarning(UserWarning):
    """A result was returned, but something about it needs attention."""


class ConvergenceWarning(FactorjaxWarning):
    """An optimiser or a sampler did not converge: its numbers are not to be trusted."""


def is_lack_of_memory(error: BaseException) -> bool:
    """Return whether this is XLA's lack of memory, which is a RuntimeError or a ValueError."""
    signs = "RESOURCE_EXHAUSTED", "Out of memory", "OUT_OF_MEMORY"
    return not isinstance(error, InputError) and any(sign in str(error) for sign in signs)
