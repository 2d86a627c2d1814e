"""From a problem to a `Fit`: starts, the sandwich, the verdict and the summary."""
