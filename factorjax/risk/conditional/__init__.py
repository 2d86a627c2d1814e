"""Simulation given the values of some variables (Dombry, Éyi-Minko and Ribatet, 2013)."""
