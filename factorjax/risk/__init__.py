"""What a fit says about rare events: probabilities, return levels and simulation."""
