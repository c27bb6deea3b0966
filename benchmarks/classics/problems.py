"""Problems of Hock and Schittkowski (1981) by their numbers, minimax problems, and trusses.

The minimax ones are from Luksan and Vlcek (2000). Starts and least values are as published.
"""

from collections.abc import Callable, Sequence
from math import inf, log, pi, prod, sqrt
from typing import Any, NamedTuple

import numpy as np


class Classic(NamedTuple):
    """`model(m, *x)` gives f, the equations, and the inequalities c >= 0, in the namespace m."""

    model: Callable[..., tuple[Any, Sequence[Any], Sequence[Any]]]
    start: Sequence[float] | np.ndarray
    least: float | None  # the least value known
    low: Any = -inf
    high: Any = inf


def _rosenbrock(a: Any, b: Any) -> Any:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _squares(*terms: Any) -> Any:
    return sum(term**2 for term in terms)


def _hs23(m: Any, a: Any, b: Any) -> Any:
    return a**2 + b**2, [], [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]


def _hs32(m: Any, a: Any, b: Any, c: Any) -> Any:
    return _squares(a + 3 * b + c, 2 * (a - b)), [1 - a - b - c], [6 * b + 4 * c - a**3 - 3]


def _hs35(m: Any, a: Any, b: Any, c: Any) -> Any:
    value = 9 - 8 * a - 6 * b - 4 * c + 2 * a * (a + b + c) + 2 * b**2 + c**2
    return value, [], [3 - a - b - 2 * c]


def _hs38(m: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    coupling = 10.1 * _squares(b - 1, d - 1) + 19.8 * (b - 1) * (d - 1)
    return _rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling, [], []


def _hs40(m: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return -a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []


def _hs43(m: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    limits = [
        8 - _squares(a, b, c, d) - a + b - c + d,
        10 - _squares(a, b, b, c, d, d) + a + d,
        5 - _squares(a, a, b, c) - 2 * a + b + d,
    ]
    return _squares(a, b, c, c, d) - 5 * a - 5 * b - 21 * c + 7 * d, [], limits


def _hs44(m: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    first = [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b]
    return a - b - c + (b - a) * (c - d), [], [*first, 8 - 2 * c - d, 8 - c - 2 * d, 5 - c - d]


def _hs46(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    value = _squares(a - b, c - 1) + (d - 1) ** 4 + (e - 1) ** 6
    return value, [a**2 * d + m.sin(d - e) - 1, b + c**4 * d**2 - 2], []


def _hs48(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    return _squares(a - 1, b - c, d - e), [a + b + c + d + e - 5, c - 2 * (d + e) + 3], []


def _hs52(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    return _squares(4 * a - b, b + c - 2, d - 1, e - 1), [a + 3 * b, c + d - 2 * e, b - e], []


def _hs56(m: Any, a: Any, b: Any, c: Any, *angles: Any) -> Any:
    sides = zip((a, b, c, a + 2 * b + 2 * c), (4.2, 4.2, 4.2, 7.2), angles, strict=True)
    return -a * b * c, [side - most * m.sin(t) ** 2 for side, most, t in sides], []


def _hs60(m: Any, a: Any, b: Any, c: Any) -> Any:
    return _squares(a - 1, a - b) + (b - c) ** 4, [a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)], []


def _hs63(m: Any, a: Any, b: Any, c: Any) -> Any:
    equations = [8 * a + 14 * b + 7 * c - 56, _squares(a, b, c) - 25]
    return 1000 - _squares(a, b, b, c) - a * b - a * c, equations, []


def _hs64(m: Any, a: Any, b: Any, c: Any) -> Any:
    value = 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c
    return value, [], [1 - 4 / a - 32 / b - 120 / c]


def _hs65(m: Any, a: Any, b: Any, c: Any) -> Any:
    return _squares(a - b, (a + b - 10) / 3, c - 5), [], [48 - _squares(a, b, c)]


def _hs71(m: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    return a * d * (a + b + c) + c, [_squares(a, b, c, d) - 40], [a * b * c * d - 25]


def _hs73(m: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    spread = m.sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)
    limits = [
        2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
        12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21 - 1.645 * spread,
    ]
    return 24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [a + b + c + d - 1], limits


def _hs76(m: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    value = _squares(a, c) + _squares(b, d) / 2 - a * c + c * d - a - 3 * b + c - d
    return value, [], [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5]


def _hs77(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    value, (first, second), _ = _hs46(m, a, b, c, d, e)
    return value + (a - 1) ** 2, [first + 1 - 2 * sqrt(2), second - 6 - sqrt(2)], []


def _hs78(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    equations = [_squares(a, b, c, d, e) - 10, b * c - 5 * d * e, a**3 + b**3 + 1]
    return a * b * c * d * e, equations, []


def _hs79(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    equations = [a + b**2 + c**3 - 2 - 3 * sqrt(2), b - c**2 + d + 2 - 2 * sqrt(2), a * e - 2]
    return _squares(a - 1, a - b, b - c) + (c - d) ** 4 + (d - e) ** 4, equations, []


def _hs93(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    value = (0.0204 + 0.0607 * e**2) * first + (0.0187 + 0.0437 * f**2) * second
    losses = 0.00062 * e**2 * first + 0.00058 * f**2 * second
    return value, [], [0.001 * a * b * c * d * e * f - 2.07, 1 - losses]


def _hs100(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> Any:
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    limits = [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]
    return value + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, [], limits


def _hs106(m: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> Any:
    limits = [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]
    return a + b + c, [], limits


def _minimax(pieces: Callable[..., list[Any]], start: list[float], least: float) -> Classic:
    """The least of the greatest piece, with an epigraph variable that starts at 0."""
    model: Any = lambda m, t, *x: (t, [], [t - piece for piece in pieces(m, *x)])
    return Classic(model, [0, *start], least)


def _charalambous(first: Callable[[Any, Any], Any]) -> Callable[..., list[Any]]:
    return lambda m, a, b: [first(a, b), _squares(2 - a, 2 - b), 2 * m.exp(b - a)]


def _truss(bays: int, load: float, start: float, most: float) -> Classic:
    """The lightest cantilever with K(t) u = f, and no node displaced by more than `most`.

    The unknowns are the areas t >= 0.1 and the displacements u, which start at 0.
    """
    nodes = np.argwhere(np.ones((bays + 1, 2)))
    near = np.abs(nodes[:, None] - nodes).max(-1) == 1
    bars = np.argwhere(np.triu(near) & (nodes[:, 0] > 0))
    span = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths, geometry = np.hypot(*span.T), np.zeros((len(bars), len(nodes), 2))
    for end, sign in enumerate((-1, 1)):
        geometry[range(len(bars)), bars[:, end]] = sign * span / lengths[:, None] ** 1.5
    free, force = geometry[:, 2:].reshape(len(bars), -1), np.zeros(4 * bays)
    force[1::4] = -load
    dot = lambda row, x: sum(float(w) * entry for w, entry in zip(row, x, strict=True) if w)

    def model(m: Any, *x: Any) -> Any:
        areas, u = x[: len(bars)], x[len(bars) :]
        tensions = [t * dot(row, u) for t, row in zip(areas, free, strict=True)]
        pairs = zip(free.T, force, strict=True)
        return dot(lengths, areas), [dot(column, tensions) - float(f) for column, f in pairs], []

    both = lambda t, u: np.repeat([t, u], [len(bars), len(force)])
    return Classic(model, both(start, 0.0), None, both(0.1, -most), both(inf, most))


_HS106_BOUNDS = [100, 1000, 1000, *[10] * 5], [*[10000] * 3, *[1000] * 5]
_HS80_BOX = np.array([2.3, 2.3, 3.2, 3.2, 3.2])

# fmt: off
PROBLEMS: dict[str, Classic] = {
    "HS1": Classic(lambda m, a, b: (_rosenbrock(a, b), [], []), [-2, 1], 0, [-inf, -1.5]),
    "HS6": Classic(lambda m, a, b: ((1 - a) ** 2, [10 * (b - a**2)], []), [-1.2, 1], 0),
    "HS7": Classic(
        lambda m, a, b: (m.log(1 + a**2) - b, [_squares(1 + a**2, b) - 4], []), [2, 2], -sqrt(3)),
    "HS10": Classic(lambda m, a, b: (a - b, [], [1 - _squares(a, a, a - b)]), [-10, 10], -1),
    "HS11": Classic(
        lambda m, a, b: (_squares(a - 5, b) - 25, [], [b - a**2]), [4.9, 0.1], -8.498464223),
    "HS12": Classic(
        lambda m, a, b: (a**2 / 2 + b**2 - a * b - 7 * (a + b), [], [25 - _squares(2 * a, b)]),
        [0, 0], -30),
    "HS14": Classic(
        lambda m, a, b: (_squares(a - 2, b - 1), [a - 2 * b + 1], [1 - _squares(a / 2, b)]),
        [2, 2], 9 - 2.875 * sqrt(7)),
    "HS15": Classic(
        lambda m, a, b: (_rosenbrock(a, b), [], [a * b - 1, a + b**2]), [-2, 1], 306.5,
        high=[0.5, inf]),
    "HS18": Classic(
        lambda m, a, b: (_squares(a / 10, b), [], [a * b - 25, _squares(a, b) - 25]), [2, 2], 5,
        [2, 0], 50),
    "HS21": Classic(
        lambda m, a, b: (_squares(a / 10, b) - 100, [], [10 * a - b - 10]), [-1, -1], -99.96,
        [2, -50], 50),
    "HS23": Classic(_hs23, [3, 1], 2, -50, 50),
    "HS26": Classic(
        lambda m, a, b, c: ((a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []),
        [-2.6, 2, 2], 0),
    "HS27": Classic(
        lambda m, a, b, c: (_squares((a - 1) / 10, b - a**2), [a + c**2 + 1], []), [2, 2, 2], 0.04),
    "HS28": Classic(
        lambda m, a, b, c: (_squares(a + b, b + c), [a + 2 * b + 3 * c - 1], []), [-4, 1, 1], 0),
    "HS29": Classic(
        lambda m, a, b, c: (-a * b * c, [], [48 - _squares(a, b, b, 2 * c)]), [1, 1, 1],
        -16 * sqrt(2)),
    "HS32": Classic(_hs32, [0.1, 0.7, 0.2], 1, 0),
    "HS34": Classic(
        lambda m, a, b, c: (-a, [], [b - m.exp(a), c - m.exp(b)]), [0, 1.05, 2.9], -log(log(10)),
        0, [100, 100, 10]),
    "HS35": Classic(_hs35, [0.5] * 3, 1 / 9, 0),
    "HS37": Classic(
        lambda m, a, b, c: (-a * b * c, [], [72 - a - 2 * (b + c), a + 2 * (b + c)]), [10] * 3,
        -3456, 0, 42),
    "HS38": Classic(_hs38, [-3, -1, -3, -1], 0, -10, 10),
    "HS39": Classic(
        lambda m, a, b, c, d: (-a, [b - a**3 - c**2, a**2 - b - d**2], []), [2] * 4, -1),
    "HS40": Classic(_hs40, [0.8] * 4, -0.25),
    "HS43": Classic(_hs43, [0] * 4, -44),
    "HS44": Classic(_hs44, [0] * 4, -15, 0),
    "HS45": Classic(lambda m, *x: (2 - prod(x) / 120, [], []), [2] * 5, 1, 0, [1, 2, 3, 4, 5]),
    "HS46": Classic(_hs46, [sqrt(0.5), 1.75, 0.5, 2, 2], 0),
    "HS48": Classic(_hs48, [3, 5, -3, 2, -2], 0),
    "HS52": Classic(_hs52, [2] * 5, 1859 / 349),
    "HS56": Classic(_hs56, [1, 1, 1, *[0.50973968] * 3, 0.98511078], -3.456),
    "HS60": Classic(_hs60, [2] * 3, 0.03256820025, -10, 10),
    "HS63": Classic(_hs63, [2] * 3, 961.7151721, 0),
    "HS64": Classic(_hs64, [1] * 3, 6299.842428, 1e-5),
    "HS65": Classic(_hs65, [-5, 5, 0], 0.9535288567, [-4.5, -4.5, -5], [4.5, 4.5, 5]),
    "HS71": Classic(_hs71, [1, 5, 5, 1], 17.0140173, 1, 5),
    "HS73": Classic(_hs73, [1] * 4, 29.894378, 0),
    "HS76": Classic(_hs76, [0.5] * 4, -103 / 22, 0),
    "HS77": Classic(_hs77, [2] * 5, 0.24150513),
    "HS78": Classic(_hs78, [-2, 1.5, 2, -1, -1], -2.91970041),
    "HS79": Classic(_hs79, [2] * 5, 0.0787768209),
    "HS80": Classic(
        lambda m, *x: (m.exp(prod(x)), *_hs78(m, *x)[1:]), [-2, 2, 2, -1, -1], 0.0539498478,
        -_HS80_BOX, _HS80_BOX),
    "HS93": Classic(_hs93, [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961, 0),
    "HS100": Classic(_hs100, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
    "HS106": Classic(_hs106, [*[5000] * 3, 200, 350, 150, 225, 425], 7049.24802, *_HS106_BOUNDS),
    "HS9": Classic(
        lambda m, a, b: (m.sin(pi * a / 12) * m.cos(pi * b / 16), [4 * a - 3 * b], []), [0, 0],
        -0.5),
    "CB2": _minimax(_charalambous(lambda a, b: a**2 + b**4), [2, 2], 1.9522245),
    "DEM": _minimax(lambda m, a, b: [5 * a + b, b - 5 * a, a**2 + b**2 + 4 * b], [1, 1], -3),
    "Mifflin 1": _minimax(lambda m, a, b: [-a, 20 * (a**2 + b**2 - 1) - a], [0.8, 0.6], -1),
    "CB3": _minimax(_charalambous(lambda a, b: a**4 + b**2), [2, 2], 2),
    "truss, 2 bays": _truss(2, 1.0, 1.0, 2.0),
    "truss from 0": _truss(2, 100.0, 0.0, 50.0),
    "truss, 4 bays": _truss(4, 1.0, 1.0, 20.0),
    "truss, 3 bays": _truss(3, 10.0, 0.0, 5.0),
}
# fmt: on

# Every fourth problem is never to be tuned on.
HELD_OUT = list(PROBLEMS)[3::4]
TUNED = [name for name in PROBLEMS if name not in HELD_OUT]
