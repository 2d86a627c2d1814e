"""Data, sites and options, checked and turned into a likelihood to maximise."""
