"""From named parameters to a law, with constraints, starts and edges."""
