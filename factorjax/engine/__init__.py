"""Compiled programs, and the devices that run them. Knows nothing of extremes."""
