"""The search for the minimum of a loss. Knows nothing of extremes."""
