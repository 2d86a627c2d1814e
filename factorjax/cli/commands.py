"""One function for each command. Each prints its result, and returns whether it converged."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import factorjax as fj
from factorjax.cli import inputs
from factorjax.cli.inspection import inspect as inspect
from factorjax.errors import InputError
from factorjax.tables import Table, jsonable, with_named_infinities


def _show(args: argparse.Namespace, result: Any) -> None:
    if isinstance(result, fj.Fit):
        result = (result.to_dict if args.json else result.summary)(args.intervals)
    if args.json:
        plain = result.to_dict() if hasattr(result, "to_dict") else jsonable(result)
        print(json.dumps(plain, allow_nan=False))
    else:
        print(result)


def _fit(args: argparse.Namespace, data: Any, model: str, sites: Any) -> Any:
    from factorjax.fitting.keywords import options_for
    from factorjax.fitting.single_fit import fit_with

    return fit_with(
        data, sites, options_for(inputs.model(args, model), inputs.options(args)), None, None
    )


def _finish(args: argparse.Namespace, result: Any) -> bool:
    try:
        if args.save:
            result.save(args.save)
    finally:
        _show(args, result)
    return result.status != "failed"


def fit(args: argparse.Namespace) -> bool:
    return _finish(
        args,
        _fit(args, inputs.data(args, inputs.source(args.source)), args.model, inputs.sites(args)),
    )


def _load_fit(path: str) -> Any:
    loaded = fj.load(path)
    return getattr(loaded, "fit", loaded)


def _notes(fits: Mapping[str, Any]) -> bool:
    """Print them, and say whether every fit converged."""
    for name, fit in fits.items():
        for note in fit.notes:
            print(f"{name}: {note}", file=sys.stderr)
    return all(fit.status != "failed" for fit in fits.values())


def _shortlist(args: argparse.Namespace) -> bool:
    if chosen := inputs.model_options(args):
        raise InputError(f"{min(chosen)} is an option of a model. Name the models with --model.")
    data, sites = inputs.data(args, inputs.source(args.source)), inputs.sites(args)
    found = fj.shortlist(data, sites, folds=args.folds, **inputs.options(args))
    _show(args, found)
    return _notes(found.fits)


def _rank(args: argparse.Namespace, ranking: Callable[..., Table]) -> bool:
    from factorjax.saving.archive import looks_saved

    saved = any(map(looks_saved, args.source))
    if args.model is None and not saved:
        return _shortlist(args)
    if args.model is None:
        if inputs.options(args) or args.sites:
            raise InputError("Saved fits keep their own options. To fit afresh, give a table.")
        fits = {path: _load_fit(path) for path in args.source}
    elif saved:
        raise InputError("With --model, give data and not saved fits.")
    else:
        data, sites = inputs.data(args, inputs.source(args.source)), inputs.sites(args)
        labels = [inputs.model(args, name).label for name in args.model]
        fits = {
            label: _fit(args, data, name, sites)
            for label, name in zip(labels, args.model, strict=True)
        }
    usable = {name: fit for name, fit in fits.items() if fit.status != "failed"}
    _show(args, ranking(usable or fits, folds=args.folds))
    return _notes(fits)


def compare(args: argparse.Namespace) -> bool:
    return _rank(args, fj.compare)


def cross_validate(args: argparse.Namespace) -> bool:
    return _rank(args, fj.cross_validate)


def stability(args: argparse.Namespace) -> bool:
    if args.quantile is not None or args.threshold is not None:
        raise InputError("Give the thresholds to try as --quantiles.")
    options = inputs.options(args) | (
        {"quantiles": np.atleast_1d(args.quantiles).tolist()} if args.quantiles else {}
    )
    table = fj.threshold_stability(
        inputs.data(args, inputs.source(args.source)),
        inputs.model(args, args.model),
        inputs.sites(args),
        **options,
    )
    _show(args, with_named_infinities(table) if args.json else table)
    return "failed" not in table["status"]


class _Files(Sequence):
    """Reads each file when the batch asks for it, so that an unreadable one fails alone."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args

    def __len__(self) -> int:
        return len(self.args.source)

    def __getitem__(self, k: Any) -> Any:
        return inputs.data(self.args, self.args.source[k])


def _running(args: argparse.Namespace) -> dict[str, Any]:
    return {"memory": args.memory * 2**20, "checkpoint": args.checkpoint}


def windows(args: argparse.Namespace) -> bool:
    from factorjax.batch.fit_windows import own_sites

    source = inputs.source(args.source)
    data, model = inputs.data(args, source), inputs.model(args, args.model)
    sites = inputs.sites(args) or own_sites(source)
    options = inputs.given(args, "size", "stride") | _running(args) | inputs.options(args)
    found = fj.fit_windows(data, model, sites, **options)
    found.to_netcdf(os.path.expanduser(args.output))
    status = found["status"].values
    names, counts = np.unique(status[status != ""], return_counts=True)
    print(", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True)))
    return "failed" not in names


def batch(args: argparse.Namespace) -> bool:
    data: Any = _Files(args)
    if stacked := len(args.source) == 1 and args.source[0].endswith(".npy"):
        try:
            data = np.load(os.path.expanduser(args.source[0]), mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError):
            raise InputError(f"{args.source[0]} is not a NumPy array of numbers.") from None
    fits = fj.fit_batch(
        data,
        inputs.model(args, args.model),
        inputs.sites(args),
        **_running(args),
        **inputs.options(args),
    )
    table = fits.table(method=args.intervals)
    if not stacked:
        table["dataset"] = [args.source[int(k)] for k in table["dataset"]]
    if args.output:
        table.to_csv(args.output)
    if args.json or not args.output:
        _show(args, with_named_infinities(table) if args.json else table)
    return "failed" not in fits.status


def sample(args: argparse.Namespace) -> bool:
    options = inputs.given(
        args, "draws", "warmup", "chains", "seed", "adjustment", "method", "target_accept"
    )
    return _finish(args, fj.sample_posterior(_load_fit(args.source), **options))


def risk(args: argparse.Namespace) -> bool:
    result, place = fj.load(args.source), {"sites": args.sites, "at": dict(args.at or [])}
    if args.period is not None:
        if args.given or args.at_least:
            raise InputError("--given and --at-least go with levels, not with --period.")
        _show(args, fj.return_level(result, args.period, **place))
        return result.status != "failed"
    levels, at_least = (
        dict(args.level) if args.level else args.levels,
        inputs.number_or_text(args.at_least or "all"),
    )
    chance = fj.exceedance_probability(
        result, levels, at_least, given=dict(args.given or []), **place
    )
    rows = {"probability": chance} | ({} if args.given else {"return_period": chance.reciprocal()})
    table = Table(
        quantity=list(rows),
        **dict(zip(chance._fields, zip(*rows.values(), strict=True), strict=True)),
    )
    notes = {"notes": chance.notes} if chance.notes else {}
    _show(args, {name: row._asdict() | notes for name, row in rows.items()} if args.json else table)
    return result.status != "failed"


def simulate(args: argparse.Namespace) -> bool:
    result = fj.load(args.source)
    rows = fj.simulate(
        result,
        args.rows,
        seed=args.seed,
        sites=args.sites,
        at=dict(args.at or []),
        scale=args.scale,
    )
    Table(zip(rows.names, rows.values.T, strict=True)).to_csv(args.output or sys.stdout)
    return result.status != "failed"


def report(args: argparse.Namespace) -> bool:
    result = fj.load(args.source)
    fj.write_report(result, args.output, args.title)
    return result.status != "failed"
