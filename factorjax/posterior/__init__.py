"""Posteriors of a fit's parameters, by NumPyro."""
