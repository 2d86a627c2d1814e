"""How the one objective is compiled and run: as a whole, or in stages of fixed shape."""
