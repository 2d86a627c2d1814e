"""Nonparametric estimates, to set beside a fit's own."""
