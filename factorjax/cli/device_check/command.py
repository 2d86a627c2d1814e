"""The command runs the checks in turn, prints a line for each, and keeps the JSON whole."""

import argparse
import collections
import json
import math
import platform
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from factorjax._version import __version__
from factorjax.checks import check_integer
from factorjax.cli.device_check.agreement import compared
from factorjax.cli.device_check.cases import CASES, USUAL, Check, plan_of
from factorjax.cli.device_check.side import Side
from factorjax.data import write_bytes
from factorjax.errors import InputError
from factorjax.progress import clocked
from factorjax.tables import jsonable

#: A check has hung if it takes more than half of the whole time, and more than so many seconds.
_PATIENCE = 240.0
_LINE = "{:<20}{:<11}{:<9}{:<7}{:>15}{:>15}{:>12}  {}"
_HEADS = "model", "work", "type", "result", "first, s", "again, s", "peak, MiB", "difference"
Answers = dict[str, dict[str, Any] | None]


def _together(sides: dict[str, Side], requests: dict[str, dict], deadline: float) -> Answers:
    for name, request in requests.items():
        sides[name].ask(request)
    return {name: sides[name].answer(deadline) for name in requests}


def _faults(answers: Answers) -> dict[str, Any]:
    """Return the fields of a check that an error or a lack of time has ended, if one has."""
    for name, found in answers.items():
        if found and "error" in found:
            return {"result": "failed", "side": name, **found}
    late = [name for name, found in answers.items() if found is None]
    if not late:
        return {}
    seconds = max((found.get("seconds", 0) for found in answers.values() if found), default=None)
    return {"result": "failed", "side": late[0], "error": "It did not finish.", "other": seconds}


def _run(sides: dict[str, Side], request: dict[str, Any], deadline: float) -> dict[str, Any]:
    """Compile on both sides at once, to save time, and then time each while the other rests."""
    for side in sides.values() if request["work"] == "reload" else ():
        side.stop()
    gives_data = (request["work"], request["precision"]) == ("simulation", "float64")
    requests = {"device": request, "cpu": request | {"write_data": gives_data}}
    first: Any = _together(sides, requests, deadline)
    if faults := _faults(first):
        return faults
    again: Any = {}
    for name in sides:
        again |= _together(sides, {name: request}, deadline)
        if faults := _faults(again):
            return faults
    # Each of the device's two runs must agree with the CPU.
    both = [
        compared(run["device"]["measures"], first["cpu"]["measures"], request["precision"])
        for run in (first, again)
    ]
    gaps = max(both, key=lambda found: found[0]["difference"] / found[0]["limit"])
    result = "passed" if gaps[0]["difference"] <= gaps[0]["limit"] else "failed"
    return {"result": result, "agreement": gaps} | {
        name: {
            "first_seconds": first[name]["seconds"],
            "seconds": again[name]["seconds"],
            "peak_bytes": again[name]["peak_bytes"],
        }
        for name in sides
    }


def _outcomes(
    sides: dict[str, Side], plan: list[Check], common: dict[str, Any], began: float, limit: float
) -> Iterator[dict[str, Any]]:
    """Yield the outcome of each check that ends within the time."""
    for check in plan:
        deadline = min(began + limit, time.monotonic() + max(limit / 2, _PATIENCE))
        start = time.monotonic()
        with clocked(" ".join(check)):
            found = _run(sides, check._asdict() | common, deadline)
        if time.monotonic() < began + limit:
            yield check._asdict() | found
            continue
        # A check that the limit has cut short is no failure, unless the other side ended long ago.
        other = found.get("other", 0)
        if "other" not in found or (other is not None and deadline - start > 60 + 5 * other):
            yield check._asdict() | found
        return


def _line(found: dict[str, Any]) -> str:
    start = [found[name] for name in Check._fields]
    start.append("ok" if found["result"] == "passed" else "FAILED")
    if "error" in found:
        words = found["error"].splitlines()[0][:300]
        return _LINE.format(*start, "", "", "", f"{found['side']}: {words}")

    def pair(name: str, unit: float, digits: int) -> str:
        both = (found[side][name] for side in ("device", "cpu"))
        return " / ".join("-" if v is None else f"{v / unit:.{digits}f}" for v in both)

    gap = "{difference:.1e} of {limit:g}: {measure}".format(**found["agreement"][0])
    figures = pair("first_seconds", 1, 1), pair("seconds", 1, 3), pair("peak_bytes", 2**20, 0)
    return _LINE.format(*start, *figures, gap)


def _heading(device: dict[str, Any]) -> str:
    text = "The default device is {kind} ({platform}, {count} in all), with JAX {jax}."
    if device["platform"] == "cpu":
        path = ", on the accelerator's path" * (device["path"] != "cpu")
        text += f"\nJAX has found no accelerator, so this checks the CPU{path}."
    legend = "Each pair of figures is the device's and the CPU's. The first run compiles."
    return f"{text.format(**device)}\n{legend}\n\n{_LINE.format(*_HEADS)}"


def _verdict(counts: collections.Counter, path: str) -> str:
    said = f"{counts['passed']} checks passed and {counts['failed']} failed."
    if counts["not run"]:
        said += f" The time ran out before {counts['not run']} more: raise --minutes to run them."
    return f"\n{said} The figures are in {path}."


def check_device(args: argparse.Namespace) -> bool:
    """Return whether some checks ran, and none failed."""
    if not 0 < args.minutes < math.inf:
        raise InputError(f"--minutes must be a positive number, not {args.minutes}.")
    sets, named = check_integer("--sets", args.sets, 4), args.model or USUAL
    plan, began = plan_of([*CASES] if "all" in named else named), time.monotonic()
    checks = [check._asdict() | {"result": "not run"} for check in plan]
    report = {"factorjax": __version__, "python": platform.python_version(), "sets": sets}

    def counts() -> collections.Counter:
        return collections.Counter(check["result"] for check in checks)

    def write() -> str:
        whole = report | {"seconds": time.monotonic() - began, "counts": counts(), "checks": checks}
        write_bytes(args.output, (text := json.dumps(jsonable(whole), indent=1)).encode())
        return text

    def say(text: str) -> None:
        if not args.json:
            print(text, flush=True)

    write()
    with tempfile.TemporaryDirectory() as folder:
        sides = {
            name: Side(name == "cpu", Path(folder, f"{name}.log")) for name in ("device", "cpu")
        }
        try:
            found = _together(sides, {name: {} for name in sides}, began + 60 * args.minutes)
            report |= found
            if faults := _faults(found):
                say(f"JAX did not start on the {faults['side']}. {faults['error']}")
            else:
                say(_heading(found["device"] or {}))
                common = {"sets": sets, "folder": folder}
                for k, outcome in enumerate(
                    _outcomes(sides, plan, common, began, 60 * args.minutes)
                ):
                    checks[k] = outcome
                    write()
                    say(_line(outcome))
        finally:
            for side in sides.values():
                side.stop()
    text = write()
    print(text if args.json else _verdict(counts(), args.output))
    return counts()["passed"] > 0 == counts()["failed"]
