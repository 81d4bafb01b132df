"""The first answer for a battery on hourly prices, beside SciPy's linear program for it."""

import time

import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import optctl as oc
from benchmarks.common import header, in_new_process, row


def prices(hours: int) -> np.ndarray:
    hour = np.arange(hours)
    return 50 + 25 * np.sin(np.pi * hour / 12) + np.random.default_rng(0).normal(0, 10, hours)


def battery(hours: int) -> oc.Problem:
    return oc.Problem(
        lambda t, x, u, p: {"stored": 0.95 * u["buy"] - u["sell"] / 0.95},
        initial={"stored": 2},
        final={"stored": 2},
        controls={"buy": oc.Free(0.1, 0, 1), "sell": oc.Free(0.1, 0, 1)},
        bounds={"stored": (0, 4)},
        tf=hours,
        params={"price": prices(hours)},
        running_cost=lambda t, x, u, p: (
            p["price"][jnp.floor(t).astype(int)] * (u["buy"] - u["sell"])
        ),
    )


def ours(hours: int) -> float:
    return float(oc.solve(battery(hours), throw=True).cost)


def linear(hours: int) -> float:
    one, price = sparse.identity(hours), prices(hours)
    return optimize.linprog(
        np.concatenate([price, -price, 0 * price]),
        A_eq=sparse.hstack([-0.95 * one, one / 0.95, one - sparse.eye(hours, k=-1)]),
        b_eq=2.0 * (np.arange(hours) == 0),
        bounds=[(0, 1)] * (2 * hours) + [(0, 4)] * (hours - 1) + [(2, 2)],
    ).fun


def timed(hours: int) -> None:
    for solve in (ours, linear):
        start = time.perf_counter()
        print(solve(hours), time.perf_counter() - start)


if __name__ == "__main__":
    header("hours", "first answer, s", "the linear program, s", "costs differ by")
    for hours in (168, 2190, 8760, 17520):
        cost, took, exact, theirs = in_new_process(
            f"timed({hours})", "from benchmarks.breaks import timed\n"
        )
        row(hours, took, theirs, abs(cost / exact - 1))
