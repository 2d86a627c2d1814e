"""A batch's finished results on disk: one line of JSON for each, appended as they come."""

import hashlib
import json
import operator
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from factorjax.errors import InputError
from factorjax.models.parameters import Parameter
from factorjax.problem.estimates import Estimates
from factorjax.saving import encoding, migrations, schema

VERSION = 8
_DAMAGE = ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError


def version_of(path: str | os.PathLike[str] | None) -> int:
    """The format of the checkpoint at `path`, or the current one if none is there."""
    if path is not None and Path(path).expanduser().is_file():
        with Path(path).expanduser().open("rb") as stream:
            header = stream.readline(200)
        for version in range(1, VERSION):
            if header.startswith(b'{"format": "factorjax-checkpoint", "version": %d,' % version):
                return version
    return VERSION


def fingerprint(jobs: Iterable[schema.Inputs | str], version: int) -> str:
    """A hash of each job's inputs, or of the message of the error that reading them raised."""
    digest = hashlib.sha256()

    def store(array: np.ndarray) -> list:
        digest.update(np.ascontiguousarray(array).tobytes())
        return [array.dtype.str, array.shape]

    for job in jobs:
        saved: schema.Saved | str
        if isinstance(job, str):
            saved = job
        else:
            saved = migrations.inputs_as_written_by(schema.write_inputs(job), version)
        digest.update(json.dumps(encoding.pack(saved, store), sort_keys=True).encode())
    return digest.hexdigest()


def _store(array: np.ndarray) -> list:
    values = [v if np.isfinite(v) else str(v) for v in array.ravel().tolist()]
    return [array.dtype.name, values, array.shape]


def _fetch(stored: list) -> np.ndarray:
    dtype, values, shape = stored
    if dtype not in ("float64", "bool"):
        raise ValueError(dtype)
    return np.array(values, dtype).reshape(shape)


class Checkpoint:
    """Only a `writer` touches the file; the other processes of a cluster just read it."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        jobs: Iterable[schema.Inputs | str],
        writer: bool,
        parameters: Mapping[str, Parameter],
    ) -> None:
        self.path, self.writer, self.parameters = Path(path).expanduser(), writer, parameters
        #: By the index of each finished job: its estimates, or the message of its error.
        self.done: dict[int, Estimates | str] = {}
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
        complete = content[: content.rfind(b"\n") + 1]
        for number, line in enumerate(complete.splitlines()[1:], 2):
            try:
                k, result = encoding.unpack(json.loads(line), _fetch)
                if not isinstance(result, str):
                    saved = migrations.current_estimates(result, version, parameters)
                    result = schema.read_estimates(saved, parameters)
                self.done[operator.index(k)] = result
            except _DAMAGE:
                raise InputError(
                    f"Line {number} of {self.path} is damaged: delete that line."
                ) from None
        if writer:
            self._append(b"" if complete else opening, len(complete))

    def add(self, results: dict[int, Estimates | str]) -> None:
        if not self.writer:
            return
        lines = []
        for k, result in results.items():
            saved = (
                result
                if isinstance(result, str)
                else schema.write_estimates(result, self.parameters)
            )
            lines.append(json.dumps(encoding.pack((k, saved), _store)) + "\n")
        self._append("".join(lines).encode())

    def _append(self, text: bytes, keep: int | None = None) -> None:
        with self.path.open("ab") as stream:
            if keep is not None:
                stream.truncate(keep)
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
