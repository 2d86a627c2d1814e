"""A batch's finished results on disk: one line of JSON for each, appended as they come."""

import dataclasses
import hashlib
import json
import operator
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from factorjax.errors import InputError
from factorjax.fitting.result import Result
from factorjax.problem.options import Options
from factorjax.problem.problem import Problem
from factorjax.saving import encoding, integrity

VERSION = 2


def version_of(path: str | os.PathLike[str] | None) -> int:
    """The format of the checkpoint at `path`, or the current one if none is there."""
    if path is not None and Path(path).is_file():
        with Path(path).open("rb") as stream:
            if stream.readline(200).startswith(b'{"format": "factorjax-checkpoint", "version": 1,'):
                return 1
    return VERSION


def options_of_format_1(options: Options, keywords: Mapping[str, Any]) -> Options:
    """What these keywords meant when such a checkpoint was begun, so that it ends as one batch."""
    changes = {k: v for k, v in encoding.AS_IN_FORMAT_1.items() if keywords.get(k) is None}
    if options.likelihood == "pairwise-copula" and keywords.get("likelihood") is None:
        changes["likelihood"] = "pairwise-censored"
    for name in ("quantile", "threshold", "weights"):
        labels = getattr(keywords.get(name), "index", None)
        if type(labels).__name__ == "RangeIndex" and list(labels) == list(range(len(labels))):  # type: ignore[arg-type]
            changes[name] = np.asarray(keywords[name])
    return dataclasses.replace(options, **changes)


def _as_in_format_1(description: Any) -> Any:
    if isinstance(description, str):
        return description
    old = encoding.AS_IN_FORMAT_1
    options = {k: v for k, v in description["options"].items() if k not in old or v is not old[k]}
    return description | {"options": options}


def fingerprint(descriptions: Iterable[Any], version: int) -> str:
    digest = hashlib.sha256()

    def store(array: np.ndarray) -> list:
        digest.update(np.ascontiguousarray(array).tobytes())
        return [array.dtype.str, array.shape]

    for description in map(_as_in_format_1, descriptions) if version == 1 else descriptions:
        digest.update(json.dumps(encoding.pack(description, store), sort_keys=True).encode())
    return digest.hexdigest()


def _fetch(stored: list) -> np.ndarray:
    dtype, values, shape = stored
    if dtype not in ("float64", "bool"):
        raise ValueError(dtype)
    return np.array(values, dtype).reshape(shape)


class Checkpoint:
    """Only a `writer` touches the file; the other processes of a cluster just read it."""

    def __init__(
        self, path: str | os.PathLike[str], jobs: Iterable[Any], writer: bool, problem: Problem
    ) -> None:
        """`jobs` describe the batch. `problem` is any of its own: their results have one shape."""
        self.path, self.writer = Path(path), writer
        self.done: dict[int, Result | str] = {}
        version = version_of(path)
        job = fingerprint(jobs, version)
        header = {"format": "factorjax-checkpoint", "version": version, "job": job}
        opening = json.dumps(header).encode() + b"\n"
        content = self.path.read_bytes() if self.path.exists() else b""
        if not opening.startswith(content[: len(opening)]):
            raise InputError(
                f"{self.path} is not a checkpoint of this batch: its data, sites, options or "
                "format version differ. Choose another path, or delete it to start again."
            )
        # A kill may have cut the last line short.
        whole = content[: content.rfind(b"\n") + 1]
        for number, line in enumerate(whole.splitlines()[1:], 2):
            try:
                k, result = encoding.unpack(json.loads(line), _fetch)
                if not isinstance(result, str):
                    result = Result(**result)
                    integrity.check_result(result, problem)
                self.done[operator.index(k)] = result
            except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
                raise InputError(
                    f"Line {number} of {self.path} is damaged: delete that line."
                ) from None
        if writer:
            self._append(b"" if whole else opening, len(whole))

    def add(self, results: dict[int, Result | str]) -> None:
        def store(array: np.ndarray) -> list:
            return [
                array.dtype.name,
                [v if np.isfinite(v) else str(v) for v in array.ravel().tolist()],
                array.shape,
            ]

        rows = [(k, r if isinstance(r, str) else r._asdict()) for k, r in results.items()]
        if self.writer:
            self._append(
                "".join(json.dumps(encoding.pack(row, store)) + "\n" for row in rows).encode()
            )

    def _append(self, text: bytes, keep: int | None = None) -> None:
        with self.path.open("ab") as stream:
            if keep is not None:
                stream.truncate(keep)
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
