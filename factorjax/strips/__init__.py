"""Pairwise likelihoods on a CPU, by programs whose shapes do not depend on the data.

A likelihood is split in two. The *pair map* takes the optimiser's coordinates to each pair's few
fields, and knows nothing of the data. The *kernels* take those fields to sums of terms, and know
nothing of the model. Both read buffers of a fixed capacity, and loop over the part that is filled.
"""
