"""Small inputs for the ready-made problems, made up for these tests."""

import control
import numpy as np


def transfer_matrix(entries, dt=0):
    part = lambda name: [[getattr(e, name)[0][0] for e in row] for row in entries]
    return control.tf(part("num"), part("den"), dt)


# (A, B1, B, C1, C, D11, D12, D21) of an inverted pendulum with a lagging motor.
PENDULUM = (
    np.array([[0, 1, 0], [2, -0.2, 1], [0, 0, -5.0]]),
    np.array([[0], [1.0], [0]]),
    np.array([[0], [0], [5.0]]),
    np.array([[1.0, 0, 0], [0, 0, 0]]),
    np.eye(3)[:2],
    np.zeros((2, 1)),
    np.array([[0], [0.3]]),
    np.zeros((2, 1)),
)

# A cantilever of two bays, pushed along its axis and a little down.
TRUSS = {
    "nodes": [[0, 0], [0, 1], [1, 0], [1, 1], [2, 0.5]],
    "bars": [[0, 2], [1, 3], [0, 3], [1, 2], [2, 3], [2, 4], [3, 4]],
    "free_dofs": [4, 5, 6, 7, 8, 9],
    "f": [0, 0, 0, 0, -1, -0.1],
    "compliance": 10.0,
}

# min x1 + 4 x2 subject to [x1 1; 1 x2] PSD, x1 >= 0.5 and x2 <= 3: 4 at (2, 0.5).
SDPA = """2
2
2 -2
1.0 4.0
0 1 1 2 -1.0
0 2 1 1 0.5
0 2 2 2 -3.0
1 1 1 1 1.0
1 2 1 1 1.0
2 1 2 2 1.0
2 2 2 2 -1.0
"""
