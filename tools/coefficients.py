"""Print the polynomial coefficients and quadrature nodes used in `factorjax.special`."""

from collections.abc import Callable

import mpmath as mp
import numpy as np


def show(name: str, function: Callable, interval: list[int], terms: int) -> None:
    coefficients, error = mp.chebyfit(function, interval, terms, error=True)
    print(f"# error {mp.nstr(error, 2)}\n{name} = {tuple(float(c) for c in coefficients)}")


def scaled_mills(t: mp.mpf) -> mp.mpf:
    if t >= 1:
        return mp.mpf(1)
    x = 4 * (1 + t) / (1 - t)
    return (x + 4) * mp.ncdf(-x) / mp.npdf(x)


if __name__ == "__main__":
    mp.mp.dps = 60
    show("_MILLS", scaled_mills, [-1, 1], 24)
    show("_RECIPROCAL", lambda y: 1 / (1 + y), [0, 1], 22)
    print("_LAGUERRE =", np.column_stack(np.polynomial.laguerre.laggauss(16))[:12].tolist())
