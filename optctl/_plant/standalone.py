"""A controller as a file that JAX alone can run."""

import os
from collections.abc import Callable

import jax
import jax.export
import numpy as np
from jax.flatten_util import ravel_pytree

from optctl._engine.arrays import Array, as_real, is_array, real
from optctl._problem.layout import Layout
from optctl._problem.problem import Problem
from optctl._solution.export import replacing
from optctl._solution.solution import Solution


def write(
    step: Callable[..., Solution],
    first: Solution,
    problem: Problem,
    takes_params: bool,
    path: str | os.PathLike,
) -> None:
    """`docs/mpc.md` describes the file."""
    is_number = lambda value: is_array(value) and value.dtype == real()
    numbers = {k: v for k, v in problem.params.items() if takes_params and is_number(v)}
    params = Layout.of({name: np.shape(value) for name, value in numbers.items()})
    states, (flat, opened) = problem._states, ravel_pytree(first)
    planned = jax.eval_shape(lambda: first.u(problem.t0))
    shapes = problem._controls.named(planned)
    controls = Layout.of({k: shapes[k].shape for k in problem._controls.names if k in shapes})

    def tick(plan: jax.Array, t: Array, x: Array, p: Array) -> tuple[Array, Array, Array]:
        later = step(opened(plan), t, states.unpack(x), params.unpack(p))
        u = problem._controls.named(later.u(t))
        return ravel_pytree(later)[0], controls.pack(u), later.status

    given = flat, as_real(0), as_real(np.zeros(states.size)), as_real(params.pack(numbers))
    content = {
        "tick": np.frombuffer(jax.export.export(jax.jit(tick))(*given).serialize(), np.uint8),
        "plan": flat,
        "params": given[-1],
        "u": controls.pack(problem._controls.named(first.u(problem.t0))),
        "status": first.status,
    }
    named = {"state_names": states, "control_names": controls, "param_names": params}
    content |= {name: np.array(layout.labels, str) for name, layout in named.items()}
    with replacing(path, "wb") as file:
        np.savez_compressed(file, allow_pickle=False, **content)  # type: ignore[arg-type]
