"""Jacob's five functions, each with its start, his evaluations, and the value that he reached."""

import numpy as np

rosenbrock = lambda x: 100 * (x[0] ** 2 - x[1]) ** 2 + (1 - x[0]) ** 2


def parcel_limits(x):
    return np.array([*x, 20 - x[0], 11 - x[1], 42 - x[2], 72 - x[0] - 2 * x[1] - 2 * x[2]]) >= 0


FUNCTIONS = {
    "valley": (rosenbrock, [-1.2, 1], 102, 2.006e-4),
    "ridge": (
        lambda x: 100 * (x[0] ** 3 + x[0] ** 2 - x[0] - x[1]) ** 2 + (x[0] ** 3 - 1) ** 2,
        [-2.2, 2],
        368,
        1.2237e-5,
    ),
    "corner": (lambda x: 3 * abs(x[0]) + abs(x[1]), [10, 10], 129, 4.8817e-4),
    "parcel": (lambda x: -np.prod(x), [10, 10, 10], 484, -3299.953),
    "quartic": (
        lambda x: (
            (x[0] + 10 * x[1]) ** 2
            + 5 * (x[2] - x[3]) ** 2
            + (x[1] - 2 * x[2]) ** 4
            + 10 * (x[0] - x[3]) ** 4
        ),
        [3, -1, 0, 1],
        181,
        1.8205e-8,
    ),
}
