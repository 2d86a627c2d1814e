"""Intervals that keep their level on short records, on ridges and on edges."""
