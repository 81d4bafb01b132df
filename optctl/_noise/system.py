"""How small disturbances move a path, by autodiff of the user's functions.

The deviation `d` holds that of the states and then that of the random parameters. It obeys
`d' = A d + G n`, where `n` holds the white noises and then the correlated ones.
"""

from collections.abc import Callable
from itertools import accumulate

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, join
from optctl._engine.trees import Params, Variables
from optctl._errors import ProblemError
from optctl._problem import values
from optctl._problem.chance import CorrelatedNoise, Deviation, Random, WhiteNoise
from optctl._problem.markers import Until
from optctl._problem.problem import Problem


def _as_matrix(value: Array, size: int, label: str) -> Array:
    value = jnp.asarray(value, float)
    if value.shape not in ((), (size,), (size, size)):
        raise ProblemError(f"{label} has shape {value.shape}, but the noise has size={size}.")
    return value if value.ndim == 2 else value * jnp.eye(size)


def _diagonal(blocks: list[Array]) -> Array:
    return jax.scipy.linalg.block_diag(*blocks) if blocks else jnp.zeros((0, 0))


class System:
    """Its methods take the nominal `(t, x, u, p)`, by name."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.states = problem, problem._states
        self.structure: PyTree
        paths, self.structure = jax.tree.flatten_with_path(problem.params, is_leaf=values.is_marker)
        self.markers = [marker for _, marker in paths]
        self.labels = ["params" + jax.tree_util.keystr(path) for path, _ in paths]
        self.random, self.white, self.correlated = (
            [i for i, marker in enumerate(self.markers) if isinstance(marker, kind)]
            for kind in (Random, WhiteNoise, CorrelatedNoise)
        )
        moved = self.random + self.white + self.correlated
        self.sizes = {i: values.blank(self.markers[i]).size for i in moved}
        self.starts = dict(
            zip(moved, accumulate(self.sizes.values(), initial=self.states.size), strict=False)
        )
        self.size = self.states.size + sum(self.sizes[i] for i in self.random)
        self.whites = sum(self.sizes[i] for i in self.white)
        self.noises = self.whites + sum(self.sizes[i] for i in self.correlated)

    def disturbed(self, x: Variables, p: Params, change: Array) -> tuple[PyTree, PyTree]:
        """The state and the parameters that the user's functions see, for `change = (d, n)`."""
        deviation = self.states.unpack(change)
        leaves = self.structure.flatten_up_to(p)
        for i, marker in enumerate(self.markers):
            if isinstance(marker, Deviation):
                whole = self.states.tree(deviation)
                leaves[i] = whole if marker.state is None else deviation[marker.state]
            elif i in self.starts:
                leaves[i] = leaves[i] + change[self.starts[i] :][: self.sizes[i]].reshape(
                    leaves[i].shape
                )
        return jax.tree.map(jnp.add, x, deviation), self.structure.unflatten(leaves)

    def slopes(self, fn: Callable, x: Variables, p: Params) -> tuple[Array, Array, Array]:
        """The flat value of `fn(x, p)`, and its derivatives by `d` and by `n`."""
        flat = lambda change: (jnp.ravel(fn(*self.disturbed(x, p, change))),) * 2
        jacobian, value = jax.jacfwd(flat, has_aux=True)(jnp.zeros(self.size + self.noises))
        return value, jacobian[:, : self.size], jacobian[:, self.size :]

    def rates(self, t: Array, x: Variables, u: Variables, p: Params) -> Array:
        return self.states.pack(self.problem.dynamics(t, x, u, p))

    def linear(self, at: tuple, p: Params) -> tuple[Array, Array]:
        """A and G, at `(t, x, u)`."""
        t, x, u = at
        slopes = self.slopes(lambda x, p: self.rates(t, x, u, p), x, p)[1:]
        a, g = (jnp.pad(matrix, ((0, self.size - self.states.size), (0, 0))) for matrix in slopes)
        return a, g

    def density(self, t: Array, x: Variables, u: Variables, p: Params) -> Array:
        given = {i: self.markers[i].density for i in self.white}
        given = {i: value(t, x, u, p) if callable(value) else value for i, value in given.items()}
        return _diagonal(
            [
                _as_matrix(v, self.sizes[i], f"The density of {self.labels[i]}")
                for i, v in given.items()
            ]
        )

    def correlation(self, first: tuple, second: tuple, p: Params) -> Array:
        given = {i: self.markers[i].correlation(first, second, p) for i in self.correlated}
        return _diagonal(
            [
                _as_matrix(v, self.sizes[i], f"The correlation of {self.labels[i]}")
                for i, v in given.items()
            ]
        )

    def diffusion(self, g: Array, *args: PyTree) -> Array:
        return g[:, : self.whites] @ self.density(*args) @ g[:, : self.whites].T

    def first_std(self) -> Array:
        initial = self.states.named(self.problem.initial)
        of_states = self.states.pack(
            {name: v.std if isinstance(v, Random) else 0.0 for name, v in initial.items()}
        )
        of_params = (self.markers[i].std + values.blank(self.markers[i]) for i in self.random)
        return join([of_states, *of_params])

    def end_slopes(self, item: PyTree, t: Array, x: Variables, p: Params) -> tuple[Array, Array]:
        """The value of `item.fn` at the end, and its derivative by `d` at the nominal final time.

        Where the noise moves the moment of stopping, the function moves on with it (Fitzgerald
        3.7). That is NaN if it depends on the last value of a control, which no cost could price.
        """
        value, slope, _ = self.slopes(lambda x, p: item.fn(t, x, p), x, p)
        if not isinstance(self.problem.tf, Until) or item.stop == "time":
            return value, slope
        condition, controls = self.problem.tf.fn, self.problem._controls

        def ratio(level: float) -> Array:
            rates = self.problem.dynamics(
                t, x, controls.unpack(level + np.arange(controls.size) / 7), p
            )
            both = lambda t, x: join([item.fn(t, x, p), condition(t, x, p)])
            change = jax.jvp(both, (t, x), (jnp.ones_like(t), rates))[1]
            return change[:-1] / change[-1]

        one, other = ratio(0.3), ratio(0.7)
        one *= jnp.where(jnp.abs(one - other) > 1e-6 * jnp.abs(one), jnp.nan, 1)
        return value, slope - one[:, None] * self.slopes(lambda x, p: condition(t, x, p), x, p)[1]


def transition(step: Array) -> Array:
    """The fourth-order Pade approximation of `expm(step)`, which is stable for a stiff step."""
    eye, square = jnp.eye(len(step)), step @ step / 12
    return jnp.linalg.solve(eye - step / 2 + square, eye + step / 2 + square)
