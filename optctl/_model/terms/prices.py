"""Soft limits: what a path pays for exceeding them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._engine.arrays import Array, as_real, finite, padded, xp
from optctl._engine.trees import Numbers
from optctl._model.spec import Spec
from optctl._problem.markers import Priced


class Prices(NamedTuple):
    """Of an excess and of its square. They are zero for a hard limit."""

    linear: Float[Array, "*points columns"]
    squared: Float[Array, "*points columns"]

    @classmethod
    def of(cls, spec: Spec, soft: Mapping[str, Priced]) -> "Prices":
        shapes = dict((spec.integrals + spec.rows).items())

        def placed(label: str, price: Numbers | None) -> Array:
            span, own = spec.span(label), 0.0 if price is None else price
            own = xp.broadcast_to(as_real(own), shapes[label]).ravel()
            return as_real(padded(own, span.start, spec.columns - span.stop))

        each = [(placed(k, item.price), placed(k, item.squared)) for k, item in soft.items()]
        return cls(*(xp.sum(xp.stack(part), axis=0) for part in zip(*each, strict=True)))

    def times(self, factor: Array) -> "Prices":
        return Prices(self.linear * factor, self.squared * factor)

    def in_scales(self, scale: Array, cost_scale: Array) -> "Prices":
        return Prices(self.linear, self.squared * scale).times(scale / xp.abs(cost_scale))

    def penalty(self, excess: Array) -> Array:
        return excess * (self.linear + self.squared * excess)

    def marginal(self, excess: Array) -> Array:
        return self.linear + 2 * self.squared * excess


def excess_over(limits: Float[Array, "2 ..."], values: Array) -> Array:
    over = xp.maximum(finite(limits[0]) - values, 0), xp.maximum(values - finite(limits[1]), 0)
    return xp.where(limits[0] > -np.inf, over[0], 0) + xp.where(limits[1] < np.inf, over[1], 0)
