"""NumPy runs a trace as XLA does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from optctl._host.calls import as_result_of
from optctl._host.interpreter import interpreted
from optctl._host.members import for_all_members, is_concrete
from optctl._host.primitives import RULES
from optctl._jax import equations

UNARY = "abs cos exp expm1 log log1p sign sin sqrt square tan tanh neg is_finite"
BINARY = "add sub mul div pow atan2 max min eq ne lt le gt ge"


def elementwise(a, b):
    whole = (4 * jnp.nan_to_num(a, posinf=1)).astype(int)
    return (
        [getattr(lax, name)(a) for name in UNARY.split()],
        [getattr(lax, name)(a, b) for name in BINARY.split()],
        [(a > 0) & (b > 0), (a > 0) | ~(b > 0), whole & 5, lax.div(whole, 3), whole**2, a**-3],
        [lax.select_n(jnp.abs(whole) % 3, a, b, -a), jnp.where(a > b, a, 1), jnp.copy(a)],
        jax.grad(lambda b: jnp.sum(b * jnp.sin(b) + lax.stop_gradient(b)))(b),
    )


def reshaping(a, b):
    return (
        [a.T[::-1, ::2], a[:, None] + b[None], lax.reshape(a, (2, 6), (1, 0)), a[1]],
        [jnp.stack([a, b], 1), jnp.vstack([a, b]), jnp.split(a, [1], 1), jnp.unstack(a, axis=1)],
        [lax.pad(a, 7.0, pads) for pads in ([(1, 2, 1), (0, 0, 0)], [(-1, 1, 2), (2, -3, 1)])],
        [lax.pad(a[:0], 1.0, [(1, 1, 1), (0, 0, 0)]), lax.broadcasted_iota(float, (2, 3), 1)],
        lax.optimization_barrier((a, b)),
    )


def reducing(a, b):
    both, finite = jnp.stack([b, 2 * b]), jnp.nan_to_num(a, posinf=1)
    return (
        [a.sum(0), a.max(1), a.min(), (a > 0).all(0), (a > 0).any(1), a[:0].sum(0)],
        [finite @ b.T, b[0] @ b[1], jnp.einsum("kij,kil->klj", both, both), b[:, :0] @ b[:, :0].T],
        [jnp.einsum("ikj,ij->k", both, both[:, 0]), jnp.einsum("ij,kj->jik", b, b)],
    )


def controlled(a, b):
    halved = lambda x: lax.while_loop(lambda x: x.max() > 0.1, lambda x: x / 2, x)
    solved = lax.custom_linear_solve(lambda x: b[0, 0] * x, b, lambda _, x: x / b[0, 0])
    chosen = lax.switch(jnp.argmax(b[0]), [jnp.sin, jnp.cos], b)
    return halved(b), jax.vmap(halved)(b), solved, chosen, jax.checkpoint(jax.nn.relu)(b)


def without_rules(a, b):
    noise = jax.random.normal(jax.random.key(0), (3,))
    return jnp.sort(b), jnp.cumsum(b), b[np.array([2, 0])], jnp.fft.fft(b) ** 2, noise


FUNCTIONS = elementwise, reshaping, reducing, controlled, without_rules


def arguments(seed):
    a, b = np.random.default_rng(seed).normal(size=(2, 3, 4))
    a[0] = 0, np.nan, np.inf, b[0, 3]
    return a, b


@pytest.mark.parametrize("fn", FUNCTIONS)
def test_it_agrees_with_xla(fn):
    for seed in range(3):
        found, expected = (
            jax.tree.leaves(way(fn)(*arguments(seed))) for way in (interpreted, jax.jit)
        )
        for one, other in zip(found, expected, strict=True):
            assert (one.shape, one.dtype) == (other.shape, other.dtype)
            assert_allclose(one, other, rtol=1e-12, atol=1e-14)


def test_every_rule_is_tried():
    traces = [jax.make_jaxpr(fn)(*arguments(0)).jaxpr for fn in FUNCTIONS]
    tried = {equation.primitive.name for each in traces for equation in equations(each)}
    # These are primitives only in some versions of JAX.
    assert RULES.keys() - tried <= {"stack", "unstack", "copy"}


def swirl(a, b):
    return {"y": jnp.sin(a) * b[::-1] ** 2, "count": jnp.sum(a > 0), "z": jnp.sum(a * b)}


def on_the_host(a, b):
    each = lambda members, _: [jax.tree.map(np.asarray, swirl(*member)) for member in members]
    return as_result_of(swirl, for_all_members(each, (a, b)), a, b)


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacrev,
        jax.jacfwd,
        jax.hessian,
        lambda fn: jax.jacrev(jax.jacrev(fn)),
        lambda fn: lambda a: jax.vmap(jax.jacrev(fn), 1)(jnp.outer(a, a)),
        lambda fn: jax.jacrev(lambda a: jax.vmap(jax.vmap(fn))(a * jnp.ones((2, 2, 1)))),
        lambda fn: lambda a: jax.jit(jax.vjp(fn, a)[1])(a),
    ],
)
def test_a_call_on_the_host_is_transformed_as_any_function_is(transform):
    found, expected = (
        transform(lambda a, fn=fn: fn(a, 2 * a + 1)["y"])(jnp.array([0.3, -1.2, 2.0]))
        for fn in (on_the_host, swirl)
    )
    assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def test_values_are_known_outside_jit():
    seen = []

    def look(x):
        seen.append(is_concrete())
        return x

    jax.grad(lambda x: jax.vmap(look)(x[None])[0])(1.0)
    jax.jit(jax.grad(look))(1.0)
    jax.grad(lambda x: lax.map(look, x[None])[0])(1.0)
    assert seen == [True, False, False]
