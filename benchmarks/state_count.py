"""How the time grows with the number of states, on a chain of masses with stiffening springs.

The first mass starts displaced, and a bounded force on it brings the chain to rest. We state it
with vectors and CasADi with scalars, as their users would.
"""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import optctl as oc
from benchmarks import peer
from benchmarks.common import header, row
from benchmarks.speed import COLUMNS, PEERS, cells, ours
from optctl.examples import Example

# Shooting on this mesh is the peers' quickest accurate choice for 10 and for 30 states.
# To search for it with 100 would take a long time, nearly all of it in building.
PEER_INTERVALS = 200


def spring(stretch: Any) -> Any:
    return stretch + stretch**3 / 2


def with_vectors(masses: int) -> oc.Problem:
    first = np.eye(masses)[0]

    def dynamics(t: Any, x: dict, u: dict, p: dict) -> dict:
        pull = spring(jnp.diff(x["q"], prepend=0, append=0))
        return {"q": x["v"], "v": jnp.diff(pull) + first * u["force"]}

    return oc.Problem(
        dynamics,
        initial={"q": first, "v": 0 * first},
        controls={"force": oc.Free(0.0, -0.5, 0.5)},
        tf=5,
        running_cost=lambda t, x, u, p: jnp.sum(x["q"] ** 2 + x["v"] ** 2) + u["force"] ** 2,
    )


def with_scalars(masses: int, api: Any) -> Any:
    def dynamics(t: Any, x: dict, u: dict, p: dict) -> dict:
        pull = [spring(x.get(f"q{i}", 0) - x.get(f"q{i - 1}", 0)) for i in range(masses + 1)]
        rates = {f"v{i}": pull[i + 1] - pull[i] + (i == 0) * u["force"] for i in range(masses)}
        return rates | {f"q{i}": x[f"v{i}"] for i in range(masses)}

    return api.Problem(
        dynamics,
        initial={f"{kind}{i}": 0 for kind in "qv" for i in range(masses)} | {"q0": 1},
        controls={"force": api.Free(0.0, -0.5, 0.5)},
        tf=5,
        running_cost=lambda t, x, u, p: sum(value**2 for value in x.values()) + u["force"] ** 2,
    )


def chain(masses: int, api: Any, maths: Any) -> Any:
    return with_vectors(masses) if maths is jnp else with_scalars(masses, api)


def example_of(states: int) -> Example:
    example = Example(partial(chain, states // 2), None, "our refined solve")
    return dataclasses.replace(example, cost=float(oc.solve(example.problem, throw=True).cost))


if __name__ == "__main__":
    header("states", *COLUMNS)
    for states in (10, 30, 100):
        example = example_of(states)
        own = ours(example)
        theirs = [
            peer.measure(example, 1e-4, solver.lower(), peer.shooting, PEER_INTERVALS, patience=60)
            for solver in PEERS
        ]
        row(states, *cells(own), *(timing or "fails" for timing in theirs))
