"""Print the coefficients of the Mills ratio in `factorjax.special.normal`."""

import mpmath as mp


def mills_rational(degree: int = 9, points: int = 120) -> tuple[list, list]:
    """P/Q for the Mills ratio on [0, ∞), by iterated linear least squares in relative error."""
    xs = [4 * mp.tan(mp.pi * (i + 0.5) / (2 * points)) ** 2 for i in range(points)]
    ys = [mp.ncdf(-x) / mp.npdf(x) for x in xs]
    bottom = [mp.binomial(degree + 1, j) * 2**j for j in range(degree + 2)]
    for _ in range(6):
        rows, right = [], []
        for x, y in zip(xs, ys, strict=True):
            scale = 1 / (y * mp.polyval(bottom, x))
            row = [x**j for j in range(degree - 1, -1, -1)]
            row += [-y * x**j for j in range(degree, -1, -1)]
            rows.append([scale * v for v in row])
            right.append(scale * (y * x ** (degree + 1) - x**degree))
        solution = list(mp.lu_solve(mp.matrix(rows), mp.matrix(right)))
        top, bottom = [1, *solution[:degree]], [1, *solution[degree:]]
    errors = [mp.polyval(top, x) / mp.polyval(bottom, x) / y for x, y in zip(xs, ys, strict=True)]
    print("# relative error", mp.nstr(max(abs(e - 1) for e in errors), 2))
    return top, bottom


if __name__ == "__main__":
    mp.mp.dps = 120
    top, bottom = mills_rational()
    print("_TOP =", tuple(map(float, top)))
    print("_BOTTOM =", tuple(map(float, bottom)))
