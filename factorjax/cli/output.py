"""How a command prints its result."""

import argparse
import json
from typing import Any

import factorjax as fj
from factorjax.tables import jsonable


def show(args: argparse.Namespace, result: Any) -> None:
    if isinstance(result, fj.Fit):
        result = (result.to_dict if args.json else result.summary)(args.intervals)
    if args.json:
        plain = result.to_dict() if hasattr(result, "to_dict") else jsonable(result)
        print(json.dumps(plain, allow_nan=False))
    else:
        print(result)
