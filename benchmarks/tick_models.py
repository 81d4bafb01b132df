"""Three plants in discrete time, written once for JAX and for CasADi.

Each step is one of the classical Runge-Kutta method. `m` is the module of mathematics, and every
vector is a list of scalars.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Plant(NamedTuple):
    rates: Callable
    dt: float
    steps: int
    start: np.ndarray
    rest: np.ndarray  # the controls that hold it at the origin
    reach: np.ndarray  # of the controls, from those
    weights: np.ndarray  # of the squared states; the squared controls over their reach weigh 1

    def step(self, x, u, m):
        moved = lambda slopes, share: [a + share * self.dt * b for a, b in zip(x, slopes)]
        k1 = self.rates(x, u, m)
        k2 = self.rates(moved(k1, 0.5), u, m)
        k3 = self.rates(moved(k2, 0.5), u, m)
        k4 = self.rates(moved(k3, 1.0), u, m)
        return moved([a + 2 * b + 2 * c + d for a, b, c, d in zip(k1, k2, k3, k4)], 1 / 6)

    def of_states(self, x):
        return sum(weight * value**2 for weight, value in zip(self.weights, x))

    def of_controls(self, u):
        return sum(((a - rest) / reach) ** 2 for a, rest, reach in zip(u, self.rest, self.reach))


def cart_pole(x, u, m):
    """A pole of 0.3 kg and 0.5 m, upright at zero, on a cart of 1 kg."""
    _, angle, speed, spin = x
    sin, cos = m.sin(angle), m.cos(angle)
    push = (u[0] + 0.3 * sin * (0.5 * spin**2 - 9.81 * cos)) / (1 + 0.3 * sin**2)
    return [speed, spin, push, (9.81 * sin - push * cos) / 0.5]


def quadrotor(x, u, m):
    """Position, velocity, Euler angles and body rates of 1 kg, under the thrusts of four rotors."""
    (roll, pitch, yaw), (p, q, r), lift = x[6:9], x[9:], sum(u)
    (sr, sp, sy), (cr, cp, cy) = ([f(a) for a in (roll, pitch, yaw)] for f in (m.sin, m.cos))
    return [
        *x[3:6],
        lift * (cy * sp * cr + sy * sr),
        lift * (sy * sp * cr - cy * sr),
        lift * cp * cr - 9.81,
        p + (q * sr + r * cr) * sp / cp,
        q * cr - r * sr,
        (q * sr + r * cr) / cp,
        20 * (u[1] - u[3]) - q * r,
        20 * (u[2] - u[0]) + p * r,
        u[0] - u[1] + u[2] - u[3],
    ]


def arm(x, u, m):
    """Seven hanging links of 0.3 m and 1 kg at their ends, in absolute angles."""
    angles, spins, links = x[:7], x[7:], range(7)
    sin, cos = [m.sin(a) for a in angles], [m.cos(a) for a in angles]
    beyond = lambda i, j: 0.09 * (7 - max(i, j))
    mass = [[beyond(i, j) * (cos[i] * cos[j] + sin[i] * sin[j]) for j in links] for i in links]
    forces = [
        u[i]
        - (u[i + 1] if i < 6 else 0)
        - 9.81 * 0.3 * (7 - i) * sin[i]
        - sum(beyond(i, j) * (sin[i] * cos[j] - cos[i] * sin[j]) * spins[j] ** 2 for j in links)
        for i in links
    ]
    for k in links:
        for i in range(k + 1, 7):
            ratio = mass[i][k] / mass[k][k]
            mass[i] = [a - ratio * b if j > k else 0 for j, a, b in zip(links, mass[i], mass[k])]
            forces[i] = forces[i] - ratio * forces[k]
    for k in reversed(links):
        forces[k] = (forces[k] - sum(mass[k][j] * forces[j] for j in range(k + 1, 7))) / mass[k][k]
    return [*spins, *forces]


def _plant(rates, dt, start, rest, reach, weights):
    return Plant(rates, dt, 20, *(np.array(each, float) for each in (start, rest, reach, weights)))


PLANTS = {
    "cart-pole": _plant(cart_pole, 0.05, [1, 0.4, 0, 0], [0], [10], [5, 10, 0.3, 0.3]),
    "quadrotor": _plant(
        quadrotor,
        0.05,
        [1, -1, 0.5] + [0] * 9,
        [9.81 / 4] * 4,
        [2] * 4,
        np.repeat([5, 1, 1, 0.1], 3),
    ),
    "seven-link arm": _plant(
        arm, 0.02, [0.5] * 7 + [0] * 7, [0] * 7, np.arange(14, 0, -2), np.repeat([5, 0.1], 7)
    ),
}
