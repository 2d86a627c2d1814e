"""Each side has a process of its own, so that a crash or a hang costs only one check."""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import IO, Any

COMMAND = [sys.executable, "-m", "factorjax.cli.device_check.worker"]
_LAST_WORDS = 2000


def _forward(stream: IO[str], lines: queue.SimpleQueue) -> None:
    with stream:
        for line in stream:
            lines.put(line)
    lines.put("")


class Side:
    """The default device, or with `on_cpu` the CPU. Its process starts when it is first needed."""

    def __init__(self, on_cpu: bool, log: Path) -> None:
        # With an empty cache, the first time of each check is that of compiling it.
        self._environment = os.environ | {"FACTORJAX_CACHE": str(log.with_suffix(".cache"))}
        self._environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        if on_cpu:
            self._environment |= {"JAX_PLATFORMS": "cpu", "FACTORJAX_AS_ACCELERATOR": "0"}
            for name in ("JAX_DEFAULT_DEVICE", "JAX_PLATFORM_NAME"):
                self._environment.pop(name, None)
        self._log = log
        self._process: subprocess.Popen | None = None

    def _started(self) -> subprocess.Popen:
        if self._process is None:
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            with self._log.open("wb") as log:
                process = subprocess.Popen(
                    COMMAND, env=self._environment, stderr=log, text=True, **pipes
                )
            self._process, self._lines = process, queue.SimpleQueue[str]()
            threading.Thread(
                target=_forward, args=(process.stdout, self._lines), daemon=True
            ).start()
        return self._process

    def ask(self, request: dict[str, Any]) -> None:
        """Send a request, and return at once."""
        # If the process has died, `answer` says so.
        with contextlib.suppress(OSError):
            print(json.dumps(request), file=self._started().stdin, flush=True)

    def answer(self, deadline: float) -> dict[str, Any] | None:
        """Wait for the answer, and return None if the clock reaches the deadline first."""
        try:
            line = self._lines.get(timeout=min(max(deadline - time.monotonic(), 0), 1e6))
        except queue.Empty:
            self.stop()
            return None
        if line.endswith("\n"):
            return json.loads(line)
        status = self._started().wait()
        self.stop()
        words = self._log.read_text(errors="replace")[-_LAST_WORDS:]
        last = words.strip().rpartition("\n")[2]
        return {"error": f"Its process ended with status {status}. {last}".strip(), "trace": words}

    def stop(self) -> None:
        if (process := self._process) is not None:
            self._process = None
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()  # type: ignore[union-attr]
