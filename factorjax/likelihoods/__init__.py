"""From a law and standardised data to a log-likelihood, in total and by row."""
