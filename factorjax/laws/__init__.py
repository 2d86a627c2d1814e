"""Distributions with fixed parameters: what every law can do, and the hooks that give it that."""
