"""Student's t on the host. Importing SciPy's would take longer than a whole fit."""

import math


def student_cdf(freedom: float, t: float) -> float:
    """With relative accuracy in the lower tail."""
    if math.isnan(freedom + t) or t == 0:
        return math.nan if t else 0.5
    square = min(t * t, 1e300) / freedom
    tail = _incomplete_beta(freedom / 2, 0.5, 1 / (1 + square), square / (1 + square)) / 2
    return tail if t < 0 else 1 - tail


def _incomplete_beta(a: float, b: float, x: float, rest: float) -> float:
    """Iₓ(a, b), with `rest` = 1 − x, by the continued fraction of DLMF 8.17.22."""
    if x > (a + 1) / (a + b + 2):
        return 1 - _incomplete_beta(b, a, rest, x)
    if x == 0:
        return 0.0
    # The fraction converges within a few times √max(a, b) terms, so it is summed from its end.
    fraction = 1.0
    for m in reversed(range(50 + 4 * int(max(a, b) ** 0.5))):
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return math.exp(a * math.log(x) + b * math.log(rest) - log_beta) / (a * fraction)
