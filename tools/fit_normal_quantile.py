"""Print the polynomial of factorjax/special/quantile.py.

With s = log(−log p) and t = √(−2 log p), the quantile of p ≤ 1/2 is (s/2 + P(m))/t − t, where
m = (s − 3)/(s + 6). P interpolates 50-digit values at Chebyshev points, for s up to 18.
"""

import mpmath as mp

DEGREE = 34


def remainder(m: mp.mpf) -> mp.mpf:
    s = (3 + 6 * m) / (1 - m)
    t = mp.sqrt(2 * mp.exp(s))
    x = mp.findroot(lambda x: mp.log(mp.ncdf(x)) + t * t / 2, (s / 2 + 1.3) / t - t, tol=1e-50)
    return (x + t) * t - s / 2


if __name__ == "__main__":
    mp.mp.dps = 70
    ends = [(s - 3) / (s + 6) for s in (mp.log(mp.log(2)), mp.mpf(18))]
    coefficients, error = mp.chebyfit(remainder, ends, DEGREE + 1, error=True)
    print(*(f"{float(c)!r}," for c in coefficients), f"# error {float(error):.1e}", sep="\n")
