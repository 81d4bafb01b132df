"""A kink, rounded as a barrier on its two pieces would round it.

Newton's method overshoots on a narrow corner. So each point keeps the slope that it expects the
kink to have, its dual, and the curvature is taken from that. This is the primal-dual method of
Chan, Golub and Mulet.
"""

import jax
import jax.numpy as jnp

from optctl._engine.arrays import Array, xp
from optctl._nonsmooth.norms import root

_TAIL = 1e4  # widths, over which the rounding fades as a logarithmic barrier does
_TO_BOUNDARY = 0.99  # of the way to a dual of 1 or -1, in one step


def _rounded_size(square: Array, width: Array) -> Array:
    near, far = (jnp.sqrt(square + each**2) for each in (width, _TAIL * width))
    return near + width * jnp.log((far + _TAIL * width) / (near + width))


def bump(gap: Array, width: Array) -> Array:
    """What rounds `maximum(gap, 0)`. It is never negative, and nothing at zero width."""
    is_rounded = width > 0
    # At a gap of zero, this has the slope that JAX gives to a maximum of equals.
    added = _rounded_size(gap**2, jnp.where(is_rounded, width, 1)) - jnp.maximum(gap, -gap)
    return jnp.where(is_rounded, added / 2, 0)


@jax.custom_vjp
def _bend(offset: Array, curvature: Array, turn: Array) -> Array:
    return jnp.zeros_like(offset)


def _bend_back(saved: tuple[Array, Array, Array], price: Array) -> tuple[Array, None, None]:
    """Where the price makes the kink concave, no path rests on it, and it needs no dual."""
    offset, curvature, turn = saved
    return jnp.maximum(price * turn, 0) * curvature * offset, None, None


_bend.defvjp(lambda *args: (jnp.zeros_like(args[0]), args), _bend_back)


def dual_curvature(gap: Array, width: Array, turn: Array, dual: Array) -> Array:
    """Zero, with no slope, and with the curvature that the dual adds to that of the bump."""
    still = jax.lax.stop_gradient(gap)
    radius = jnp.where(width > 0, jnp.hypot(still, width), jnp.inf)
    curvature = (still / (radius + width) - dual) * still / radius / (radius + width) / 2
    return _bend(gap - still, curvature, jax.lax.stop_gradient(turn))


def rounded_norm(squares: Array, width: Array, dual: Array | None) -> Array:
    """Still zero at its tip, so that what is at rest spends nothing.

    Its dual is that along the radius. Across it, the curvature is already that of a safe step.
    """
    gap, some = jnp.broadcast_to(root(squares), width.shape), jnp.where(width > 0, width, 1)
    rounded = _rounded_size(squares, some) - _rounded_size(jnp.zeros_like(some), some)
    rounded = jnp.where(width > 0, rounded, gap)
    if dual is None:
        return rounded
    return rounded + dual_curvature(gap, width, jnp.full_like(gap, 2), dual)


def blunted_norm(squares: Array, width: Array) -> Array:
    """For a limit, on which a path may have to end: exact at the tip, and to fourth order away."""
    blunt = width**2
    radius = root(squares + blunt)
    is_some = radius > 0
    radius = jnp.where(is_some, radius, 1)
    return jnp.where(is_some, squares / radius * (1 + blunt / radius**2 / 2), 0)


def next_dual(dual: Array, gap: Array, change: Array, width: Array) -> Array:
    """After a Newton step that would move the gap by `change`."""
    radius = xp.maximum(xp.hypot(gap, width), xp.finfo(gap.dtype).tiny ** 0.25)
    wanted = (gap + (1 - dual * gap / radius) * change) / (radius + width)
    least, most = (dual + _TO_BOUNDARY * (side - dual) for side in (-1, 1))
    return xp.where(xp.isfinite(wanted), xp.clip(wanted, least, most), dual)
