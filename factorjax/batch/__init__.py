"""Many data sets through one compiled program: chunks, checkpoints and lanes."""
