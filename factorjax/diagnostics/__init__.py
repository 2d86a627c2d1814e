"""Nonparametric estimates beside a fit, and what a fit says about risk."""
