"""Variables whose sizes come only of a hair, such as a start at 1e-10 that stands for rest.

The hair sizes its state, and that the control which drives it. The slope of the cost by that
control is then under the tolerance, however much a real move would gain, and the solve would end
with it unused. No number is small in itself, so such a group is known by its links: at these sizes
it does act on the rest of the problem, but next to nothing.
"""

import numpy as np
from jaxtyping import Bool, Float

from optctl._engine.arrays import Array, as_real, finite, largest, padded, xp
from optctl._model.spec import Spec

_WEAK = 1e-5  # a solve feels any stronger link, and grows the scales by itself
_ROOM = 100.0  # times its size, which a control's bounds must leave


def _links(spec: Spec, slopes: Array, size: Array) -> Float[Array, "nodes nodes"]:
    """How far each column moves each row. The nodes are the variables, the cost, and the rows."""
    n, effects = spec.n, slopes * size
    others = xp.concatenate([largest(effects[n : n + 3], 0)[None], effects[n + 3 :]])
    shares = finite(others / largest(others, 1)[:, None])
    # A constraint hands a move on to the other variables that count in it.
    handed = xp.where((np.arange(len(shares)) > 0) & (shares.T > _WEAK), 1.0, 0.0)
    driven = padded(finite(effects[:n] / size[:n, None]).T, 0, len(size) - n).T
    return xp.concatenate([xp.hstack([driven, handed]), padded(shares, 0, len(shares))])


def hair_sized(
    spec: Spec, slopes: Float[Array, "outputs variables"], size: Array, box: Array
) -> Bool[Array, " variables"]:
    """`slopes` are the magnitudes of those of a `Reading`."""
    links = _links(spec, slopes, size)
    reach = as_real((links > _WEAK) | np.eye(len(links), dtype=bool))
    for _ in range(len(links).bit_length()):
        reach = xp.minimum(reach @ reach, 1)
    groups = reach[:, spec.u]
    leaks = xp.any((as_real(links > 0) @ groups > 0) & (groups == 0), axis=0)
    is_lost = leaks & (groups[len(size)] == 0) & (box > _ROOM * size)[spec.u]
    return xp.any(is_lost & (groups[: len(size)] > 0), axis=1)
