"""The exceptions and warnings that factorjax raises on purpose."""


class InputError(ValueError):
    """Data, sites, parameters or options that cannot be used. The message names the cause."""


class FactorjaxWarning(UserWarning):
    """A result was returned, but something about it needs attention."""


class ConvergenceWarning(FactorjaxWarning):
    """An optimiser or a sampler did not converge: its numbers are not to be trusted."""
