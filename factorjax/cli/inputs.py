"""From parsed arguments to the library's own."""

import argparse
import inspect
from pathlib import Path
from typing import Any

import factorjax as fj
from factorjax.errors import InputError

_READING = (
    "columns", "label", "covariates", "site_column", "value_column", "missing", "decimal",
    "date_order", "encoding", "delimiter", "header", "sheet", "variable",
)  # fmt: skip
_FITTING = (
    "margins", "likelihood", "quantile", "threshold", "tail", "decluster", "epsilon",
    "max_distance", "triples", "starts", "max_steps", "precision", "seed", "rounding", "censor",
)  # fmt: skip


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {
        name: value
        for name in names
        if (value := getattr(args, name)) is not None and value is not False
    }


def number_or_text(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def data(args: argparse.Namespace, path: str) -> Any:
    reading, by_block = given(args, *_READING), given(args, "season", "min_coverage")
    if "season" in by_block:
        months = (
            by_block["season"] if isinstance(by_block["season"], list) else [by_block["season"]] * 2
        )
        by_block["season"] = tuple(int(m) if m.is_integer() else m for m in months)
    return (
        fj.block_maxima(path, **by_block, **reading)
        if args.block_maxima or by_block
        else fj.read_data(path, **reading)
    )


def sites(args: argparse.Namespace) -> Any:
    options = given(args, "coordinates")
    for text in args.sites_option or []:
        name, _, value = text.partition("=")
        name = name.replace("-", "_")
        if name not in _READING or name not in inspect.signature(fj.read_sites).parameters:
            raise InputError(f"--sites-option {text!r} does not name an option for reading sites.")
        options[name] = number_or_text(value) if name == "header" else value
    if args.sites is None:
        if options:
            raise InputError("--coordinates and --sites-option need --sites.")
        return None
    try:
        return fj.read_sites(args.sites, **options)
    except InputError as error:
        if "(--" not in str(error).replace("(--coordinates", ""):
            raise
        raise InputError(
            f"{error} For the sites file, write such an option as --sites-option NAME=VALUE."
        ) from None


def model(args: argparse.Namespace, name: str) -> Any:
    gates = args.gates and [gate.strip() for gate in args.gates.split(",")]
    return fj.Model(name, gates=gates, **given(args, "correlation", "anisotropy"))


def options(args: argparse.Namespace) -> dict[str, Any]:
    found = given(args, *_FITTING)
    found |= {name: None for name in ("rounding", "censor") if found.get(name) == "none"}
    if formulas := given(args, "location", "scale", "shape", "joint", "log_scale"):
        if found.get("margins", "gev") != "gev":
            raise InputError(f"--{next(iter(formulas)).replace('_', '-')} needs --margins gev.")
        found["margins"] = fj.GEV(**formulas)
    found |= {
        key: dict(pairs) for key, pairs in (("fixed", args.fix), ("start", args.start)) if pairs
    }
    return found | ({} if args.blocks is None else {"blocks": number_or_text(args.blocks)})


def check_outputs(args: argparse.Namespace) -> None:
    """Before any long work: an output needs a folder, and must not replace an input."""
    sources = [
        *(args.source if isinstance(args.source, list) else [args.source]),
        getattr(args, "sites", None),
    ]
    taken = {Path(source).expanduser().resolve() for source in sources if source}
    for flag in ("checkpoint", "save", "output"):
        if target := getattr(args, flag, None):
            path = Path(target).expanduser().resolve()
            if path in taken:
                raise InputError(
                    f"--{flag} {target} would overwrite a file that this command uses."
                )
            if path.is_dir() or not path.parent.is_dir():
                raise InputError(f"--{flag} {target} is not a file in an existing folder.")
            taken.add(path)
