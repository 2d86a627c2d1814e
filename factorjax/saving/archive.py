"""Saved fits and posteriors: a zip of JSON and NumPy arrays. docs/saving.md gives the format."""

import dataclasses
import io
import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import factorjax
from factorjax._precision import in_float64
from factorjax.data import write_bytes
from factorjax.errors import InputError
from factorjax.fitting.result import Fit, Result
from factorjax.likelihoods.tiling import Layout
from factorjax.posterior.result import Posterior
from factorjax.problem.problem import build
from factorjax.saving import encoding, integrity

VERSION = 2
_INDEX = "factorjax.json"
_MOST_BYTES = 4 * 2**30
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, ValueError, TypeError,
    AttributeError, NotImplementedError, RuntimeError, OSError, MemoryError, ArithmeticError,
    SyntaxError, tokenize.TokenError,
)  # fmt: skip


@in_float64
def save(result: Fit | Posterior, path: str | os.PathLike[str]) -> None:
    fit, arrays = result.fit if isinstance(result, Posterior) else result, []

    def store(array: np.ndarray) -> str:
        arrays.append(array)
        return f"{len(arrays) - 1}.npy"

    content = {"format": "factorjax", "version": VERSION, "written_by": factorjax.__version__}
    content |= encoding.describe(fit.data, fit.sites, fit._problem.options)
    content |= {"fit": fit._result()._asdict(), "margins": fit._problem.margins.params}
    if isinstance(result, Posterior):
        content["posterior"] = {
            k: v for k, v in vars(result).items() if k in result.__dataclass_fields__ and k != "fit"
        }
    index = json.dumps(encoding.pack(content, store), indent=1, allow_nan=False)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_INDEX, index)
        for k, array in enumerate(arrays):
            with archive.open(f"{k}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_bytes(path, stream.getvalue())


def _read(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of 4 GiB.")
        index = json.loads(archive.read(_INDEX))
        if index["format"] != "factorjax" or index["version"] < 1:
            raise ValueError("unknown format")
        if index["version"] > VERSION:
            raise InputError(
                f"{path} has format version {index['version']}, and this factorjax reads up to "
                f"{VERSION}. Upgrade factorjax to open it."
            )
        if index["version"] == 1:
            index["options"] |= encoding.AS_IN_FORMAT_1
        return encoding.unpack(
            index, lambda name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
        )


@in_float64
def load(path: str | os.PathLike[str], *, correlation: Callable | None = None) -> Fit | Posterior:
    """Read what `Fit.save` or `Posterior.save` wrote. Nothing in the file is run.

    `correlation` is needed only if the model had a correlation function of your own.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        content = _read(path)
        obs, sites, options = encoding.restore(content, correlation)
        integrity.check_inputs(obs, sites)
        problem, result = build(obs, sites, options, Layout()), Result(**content["fit"])
        integrity.check_margins(content["margins"], problem)
        integrity.check_result(result, problem)
        margins = dataclasses.replace(problem.margins, params=content["margins"])
        fit = result.attach(dataclasses.replace(problem, margins=margins))
        if "posterior" not in content:
            return fit
        posterior = Posterior(fit=fit, **content["posterior"])
        integrity.check_posterior(posterior)
        return posterior
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not a saved factorjax fit ({error}).") from None
