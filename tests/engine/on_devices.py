"""Print a fit, and a batch that is interrupted and resumed, as JSON.

With `address rank`, it is one of two joined processes, each of which then runs a batch of its own.
"""

import contextlib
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
from factorjax.batch.chunk_fitter import ChunkFitter  # noqa: E402

folder = np.load("inputs.npz")
options = {"sites": folder["sites"], "margins": "frechet", "devices": "all"}
fit = fj.fit_maxima(folder["stack"][0], "brown-resnick", **options)
options |= {"memory": 1_300_000, "stderr": False}
original, chunks = ChunkFitter.fit, []


def dying(self, jobs):
    chunks.append([*jobs])
    if len(chunks) == 2:
        raise KeyboardInterrupt
    return original(self, jobs)


ChunkFitter.fit = dying
with contextlib.suppress(KeyboardInterrupt):
    fj.fit_batch(folder["stack"], "brown-resnick", checkpoint="shared.jsonl", **options)
batch = fj.fit_batch(folder["stack"], "brown-resnick", checkpoint="shared.jsonl", **options)
assert chunks[1] == chunks[2]
if jax.process_count() > 1:
    own = options | {"devices": None, "checkpoint": f"own-{jax.process_index()}.jsonl"}
    fj.fit_batch(folder["stack"], "brown-resnick", **own)
numbers = [fit.loglik, *fit.params.values(), *fit.stderr.values(), *batch.loglik]
print(json.dumps({"devices": jax.device_count(), "numbers": numbers}))
