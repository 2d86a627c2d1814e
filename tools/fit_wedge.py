"""Print the coefficients of `factorjax.special.wedge`, and their relative error.

The function is N(rho, y) (rho + 4)² / x, where N = ∫ (1 − t R(t)) dφ with t = rho cos φ, over
angles from 0 to θ; x = tan(θ/2), y = x², and R is the Mills ratio. It is fitted as P(z, y)/Q(z),
z = (rho − 4)/(rho + 4). Q does not depend on y, so checking one polynomial rules out poles.
"""

import mpmath as mp
import numpy as np
from mpmath.calculus.quadrature import GaussLegendre

TOP_Z, TOP_Y, BOTTOM_Z = 13, 11, 15
mp.mp.dps = 80
RULE = [(t, w) for t, w in GaussLegendre(mp.mp).calc_nodes(3, 270) if t > 0]


def exact(z: mp.mpf, y: mp.mpf) -> mp.mpf:
    rho, angle = 4 * (1 + z) / (1 - z), 2 * mp.atan(mp.sqrt(y))
    along = [(rho * mp.cos(angle * t), w) for t, w in RULE]
    mean = sum(w * (1 - t * mp.ncdf(-t) / mp.npdf(t)) for t, w in along)
    return mean * angle / mp.sqrt(y) * (rho + 4) ** 2


def nodes(count: int) -> list[mp.mpf]:
    return [mp.cos(mp.pi * (i + 0.5) / count) for i in range(count)]


def powers(points: list[mp.mpf], degree: int) -> mp.matrix:
    return mp.matrix([[p**j for j in range(degree, -1, -1)] for p in points])


def fit(zs: list[mp.mpf], ys: list[mp.mpf]) -> tuple[mp.matrix, mp.matrix]:
    """Iterated linear least squares. Given Q, each y has its own P, which projection removes."""
    values = mp.matrix([[exact(z, y) for y in ys] for z in zs])
    top_basis, bottom_basis = powers(zs, TOP_Z), powers(zs, BOTTOM_Z)
    bottom = mp.matrix([0] * BOTTOM_Z + [1])
    for _ in range(8):
        below = bottom_basis * bottom
        weight = mp.diag([1 / (below[i] * values[i, 0]) for i in range(len(zs))])
        left = weight * top_basis
        solve = mp.inverse(left.T * left) * left.T
        normal = mp.zeros(BOTTOM_Z + 1)
        for j in range(len(ys)):
            right = weight * mp.diag(values[:, j]) * bottom_basis
            residual = right - left * (solve * right)
            normal += residual.T * residual
        bottom = mp.matrix([*mp.lu_solve(normal[:-1, :-1], -normal[:-1, BOTTOM_Z]), 1])
    top = solve * weight * mp.diag(bottom_basis * bottom) * values
    return mp.inverse(powers(ys, TOP_Y)) * top.T, bottom


if __name__ == "__main__":
    reach = mp.tan(mp.pi / 8) ** 2
    top, bottom = fit(nodes(60), [reach * (1 + t) / 2 for t in nodes(TOP_Y + 1)])
    top, bottom = np.array(top.tolist(), float), np.array(list(bottom), float)
    zs, ys = nodes(83), [reach * (1 + t) / 2 for t in nodes(37)]
    above = powers(zs, TOP_Z) * mp.matrix(top.T) * powers(ys, TOP_Y).T
    below = powers(zs, BOTTOM_Z) * mp.matrix(bottom)
    errors = [
        above[i, j] / below[i] / exact(z, y) - 1 for i, z in enumerate(zs) for j, y in enumerate(ys)
    ]
    print("# relative error", mp.nstr(max(map(abs, errors)), 2))
    print("# least Q", np.polyval(bottom, np.linspace(-1, 1, 100_001)).min())
    print("_TOP =", tuple(map(tuple, top.tolist())))
    print("_BOTTOM =", tuple(bottom.tolist()))
