"""Running one function over the members of a batch, in the way that suits the device."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from optctl._engine.arrays import Array, T, is_key, is_traced, to_host
from optctl._engine.compiling import compiled
from optctl._errors import ProblemError
from optctl._jax import check_sharding, current_settings, is_eager
from optctl._solve.watching.progress import show_bar

# A CPU core takes this many members at a time: few, so that a slow one holds up only these.
_PER_CORE = 8
_PER_DEVICE = 256
_MAX_VECTOR = 8192


def _mapped(fn: Callable[..., T], static: tuple, width: int | None, shared: tuple, own: tuple) -> T:
    member = lambda own: fn(shared, own, *static)
    if width is None:
        return jax.lax.map(member, own)
    rows = jax.tree.map(lambda a: a.reshape(len(a) // width, width, *a.shape[1:]), own)
    return jax.tree.map(
        lambda a: a.reshape(len(a) * width, *a.shape[2:]), jax.lax.map(jax.vmap(member), rows)
    )


_on_one_device = compiled(static=(0, 1, 2))(_mapped)


@compiled(static=(0, 1, 2, 3))
def _sharded(
    mesh: Mesh, fn: Callable[..., T], static: tuple, width: int | None, shared: tuple, own: tuple
) -> T:
    whole, split = PartitionSpec(), PartitionSpec("members")
    local = partial(_mapped, fn, static, width)
    result = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )(shared, own)
    return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, whole))


def joined(leaves: Sequence[Array]) -> Array:
    return (jnp if is_key(leaves[0]) else np).concatenate(leaves)


def gathered(tree: T) -> T:
    """With the whole of any array that is sharded over several processes."""

    def whole(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or leaf.is_fully_addressable:
            return leaf
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, tree) if jax.process_count() > 1 else tree


def _default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Placement(NamedTuple):
    devices: tuple[jax.Device, ...]  # to shard over, or none for the default device
    device: jax.Device  # one of those in use, of this process
    vectorise: bool
    progress: bool
    members: int = 1  # of the whole batch, whose program serves any part of it too

    @classmethod
    def of(
        cls, devices: Sequence | None, vectorise: bool | None, entries: object, progress: bool
    ) -> "Placement":
        """Entries that are already sharded bring their devices with them."""
        if devices is None:
            placed = [
                leaf
                for leaf in jax.tree.leaves(entries)
                if isinstance(leaf, jax.Array) and not is_traced(leaf)
            ]
            found = {device for leaf in placed for device in leaf.devices()}
            devices = (
                sorted(found, key=lambda device: device.id) if found - {_default_device()} else ()
            )
        elif not len(devices) or not all(isinstance(device, jax.Device) for device in devices):
            raise ProblemError(
                f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}."
            )
        local = [each for each in devices if each.process_index == jax.process_index()]
        device = local[0] if local else _default_device()
        vectorise = device.platform != "cpu" if vectorise is None else vectorise
        return cls(tuple(devices), device, vectorise, progress)

    def _width(self, member_bytes: int, count: int) -> int | None:
        """How many members run side by side on one device: a power of two, for few compilations."""
        if not self.vectorise:
            return None
        memory = (self.device.memory_stats() or {}).get("bytes_limit", 2**32)
        most = min(max(1, memory // 4 // member_bytes), _MAX_VECTOR)
        return min(1 << (most.bit_length() - 1), 1 << (count - 1).bit_length())

    def _run(
        self, fn: Callable[..., T], static: tuple, width: int | None, shared: tuple, own: tuple
    ) -> T:
        if not self.devices:
            return _on_one_device(fn, static, width, shared, own)
        check_sharding(len(self.devices))
        mesh = Mesh(np.array(self.devices), ("members",))
        if is_eager():

            def placed(tree: tuple, *axes: str) -> tuple:
                sharding = NamedSharding(mesh, PartitionSpec(*axes))
                place = lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__)
                return jax.tree.map(place, to_host(tree))

            shared, own = placed(shared), placed(own, "members")
        return _sharded(mesh, fn, static, width, shared, own)

    def map(
        self, fn: Callable[..., T], static: tuple, member_bytes: int, shared: tuple, own: tuple
    ) -> T:
        """`fn(shared, member, *static)` for each member of `own`.

        An eager result is on the host.
        """
        count, shards = len(jax.tree.leaves(own)[0]), max(1, len(self.devices))
        each = -(-count // shards)
        width = self._width(member_bytes, -(-self.members // shards))

        def chunk(start: int, size: int) -> T:
            """A chunk that runs past the end repeats the last member."""
            index = np.minimum(np.arange(start, start + size), count - 1)
            result = self._run(
                fn, static, width, shared, jax.tree.map(lambda leaf: leaf[index], own)
            )
            result = to_host(result) if is_eager() else result
            return jax.tree.map(lambda leaf: leaf[: count - start], result)

        if not is_eager():
            return chunk(0, shards * -(-each // (width or 1)) * (width or 1))
        own = to_host(own)
        size = shards * (
            width or (min(_PER_DEVICE, 1 << (each - 1).bit_length()) if self.devices else _PER_CORE)
        )
        parts, settings = [chunk(0, size)], current_settings()

        def later(start: int) -> T:
            with settings():
                return chunk(start, size) if start else parts[0]

        pool = ThreadPoolExecutor(1 if self.vectorise or self.devices else _cores())
        try:
            for index, part in enumerate(pool.map(later, range(0, count, size))):
                parts[index:] = [part]
                if self.progress:
                    show_bar(min((index + 1) * size, count), count)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return jax.tree.map(lambda *leaves: joined(leaves), *parts)
