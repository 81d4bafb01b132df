"""A function of concrete values under `vmap` and `grad`, whose results may have any shapes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from optctl._engine.arrays import Array, stacked, to_device
from optctl._host.calls import members_of
from optctl._host.interpreter import on_host

T = TypeVar("T")
U = TypeVar("U")
Members = list[list[Array]]

_together = Primitive("optctl_members")
_together.multiple_results = True


@_together.def_impl
def _run(*arrays: Array, fn: Callable[..., Members], differentiated: bool) -> list[Array]:
    with jax.core.eval_context():
        return to_device(fn([on_host(arrays)], differentiated)[0])


def _jvp(arrays: Sequence, _: Sequence, *, fn: Callable, differentiated: bool) -> tuple:
    found = _together.bind(*arrays, fn=fn, differentiated=True)
    return found, [ad.Zero(jax.typeof(each).to_tangent_aval()) for each in found]


def _batched(arrays: Sequence, axes: Sequence, *, fn: Callable, differentiated: bool) -> tuple:
    def of_batches(batches: Members, differentiated: bool) -> Members:
        groups = [members_of(batch, axes) for batch in batches]
        found = iter(fn([member for group in groups for member in group], differentiated))
        by_group = [[next(found) for _ in group] for group in groups]
        return [list(map(stacked, zip(*group, strict=True))) for group in by_group]

    found = _together.bind(*arrays, fn=of_batches, differentiated=differentiated)
    return found, [0] * len(found)


ad.primitive_jvps[_together], batching.primitive_batchers[_together] = _jvp, _batched


def is_concrete() -> bool:
    """Whether values are known now: no transformation in progress stages, as `jit` does."""
    return not isinstance(jax.device_put(np.zeros(())), jax.core.Tracer)


def for_all_members(fn: Callable[[list[T], bool], list[U]], member: T) -> U:
    """`fn` gets the members of every `vmap` in one list, and whether a derivative is being taken.

    It must give them results of one form. Those have no derivative.
    """
    (arrays, structure), forms = jax.tree.flatten(member), []

    def flat(members: Members, differentiated: bool) -> Members:
        found = fn(list(map(partial(jax.tree.unflatten, structure), members)), differentiated)
        forms.append(jax.tree.structure(found[0]))
        return list(map(jax.tree.leaves, found))

    found = _together.bind(*arrays, fn=flat, differentiated=False)
    return jax.tree.unflatten(forms[-1], found)
