"""From named parameters to a law, with their limits, starts, priors and edges."""
