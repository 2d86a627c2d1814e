"""Print a fit and a batch as JSON. With `address rank`, as one of two joined processes."""

import json
import sys

import jax

if len(sys.argv) > 1:
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

import numpy as np  # noqa: E402

import factorjax as fj  # noqa: E402

folder = np.load("inputs.npz")
options = {"sites": folder["sites"], "margins": "frechet", "devices": "all"}
fit = fj.fit_maxima(folder["stack"][0], "brown-resnick", **options)
batch = fj.fit_batch(folder["stack"], "brown-resnick", memory=400_000, stderr=False, **options)
numbers = [fit.loglik, *fit.params.values(), *fit.stderr.values(), *batch.loglik]
print(json.dumps({"devices": jax.device_count(), "numbers": numbers}))
