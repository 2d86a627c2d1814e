"""One side's process. It reads a request from each line of its input, and answers with a line."""

import functools
import json
import os
import sys
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from factorjax.cli.device_check.trials import Trials
from factorjax.engine.devices import default_device, platform_of

_trials = functools.lru_cache(maxsize=1)(Trials)


def _peak_bytes() -> int | None:
    """Return the most that the accelerator has held so far, or else this process."""
    if peak := (default_device().memory_stats() or {}).get("peak_bytes_in_use"):
        return peak
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _description() -> dict[str, Any]:
    return {
        "platform": default_device().platform,
        "kind": default_device().device_kind,
        "count": jax.local_device_count(),
        "path": "cpu" if platform_of(None) == "cpu" else "accelerator",
        "jax": jax.__version__,
    }


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    if not request:
        return _description()
    own = _trials(request["model"], request["precision"], request["sets"], Path(request["folder"]))
    began = time.perf_counter()
    measures = getattr(own, request["work"])()
    seconds = time.perf_counter() - began
    if request.get("write_data"):
        own.write_data()
    listed = {name: [np.asarray(v).tolist() for v in both] for name, both in measures.items()}
    return {"measures": listed, "seconds": seconds, "peak_bytes": _peak_bytes()}


def main() -> None:
    # Whatever a library prints must not be taken for an answer.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    # Warnings would be about the invented data.
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        try:
            found = _answer(json.loads(line))
        except Exception as error:
            found = {"error": f"{type(error).__name__}: {error}", "trace": traceback.format_exc()}
        print(json.dumps(found), file=answers, flush=True)


if __name__ == "__main__":
    main()
