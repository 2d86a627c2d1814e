"""Construct the generating vector in factorjax/special/lattice.txt.

The search is component by component, for a rank-1 lattice that is good at every power of two from
2**8 to 2**18 points (Cools, Kuo and Nuyens, 2006). Run: python tools/build_lattice.py
"""

from pathlib import Path

import numpy as np

DIMENSIONS = 4096
FEWEST, MOST = 8, 18
TARGET = Path(__file__).parents[1] / "factorjax" / "special" / "lattice.txt"


def generating_vector(dimensions: int) -> list[int]:
    """Each component minimises the worst ratio, over the sizes, to the best error at that size."""
    # The odd residues modulo 2**m are ±5**k, so the errors of all candidates are a convolution.
    candidates = np.array([pow(5, k, 2**MOST) for k in range(2 ** (MOST - 2))])
    levels = range(2, MOST + 1)
    fractions = {m: candidates[: 2 ** (m - 2)] % 2**m / 2**m for m in levels}
    kernel = {m: x * x - x + 1 / 6 for m, x in fractions.items()}
    spectrum = {m: np.fft.rfft(kernel[m]) for m in levels}
    product = {m: np.ones_like(kernel[m]) for m in levels}
    at_zero = at_half = 1.0
    chosen: list[int] = []
    for j in range(dimensions):
        total, worst = np.array([at_zero / 6 - at_half / 12]), np.zeros(1)
        for m in levels:
            size = 2 ** (m - 2)
            term = np.fft.irfft(spectrum[m] * np.fft.rfft(product[m]).conj(), max(size, 2))
            term = term if size > 1 else kernel[m] * product[m]
            total = np.tile(total, size // total.size) + 2 * term
            if m >= FEWEST:
                worst = np.maximum(np.tile(worst, size // worst.size), total / total.min())
        worst[chosen] = np.inf
        # Rounding makes the choice between exact ties the same on every machine.
        best = int(np.argmin(worst.round(4))) if chosen else 0
        chosen.append(best)
        weight = 2 / (j + 1)
        at_zero *= 1 + weight / 6
        at_half *= 1 - weight / 12
        for m in levels:
            product[m] *= 1 + weight * np.roll(kernel[m], -best)
    return [int(min(z, 2**MOST - z)) for z in candidates[chosen]]


if __name__ == "__main__":
    header = "Written by tools/build_lattice.py"
    np.savetxt(TARGET, np.reshape(generating_vector(DIMENSIONS), (-1, 8)), "%d", header=header)
