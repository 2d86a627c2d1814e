"""Extreme-value distributions with fixed parameters. One file a law."""
