"""When a control may change its level, and what that costs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from optctl._problem import levels
from optctl._problem.markers import Levels

_ROUNDING = 1e-9  # of a dwell, by which a sum of holds may fall short of it


class Rules(NamedTuple):
    """Of one control, on slots of time in each of which it has one level."""

    starts: Float[np.ndarray, " slots"]
    dwell: Float[np.ndarray, " levels"]
    costs: Float[np.ndarray, "levels levels"]  # in the scale of the cost
    before: int  # its level, or -1
    began: float  # the time at which it took that

    @classmethod
    def of(cls, control: Levels, starts: np.ndarray, cost_scale: float) -> "Rules":
        before = -1 if control.before is None else int(levels.nearest(control, control.before))
        began = starts[0] - (np.inf if control._since is None else float(control._since))
        dwell = np.asarray(control.dwell) * (1 - _ROUNDING)
        return cls(starts, dwell, np.asarray(control.switch_cost) / abs(cost_scale), before, began)

    @property
    def levels(self) -> int:
        return len(self.dwell)

    @property
    def first_change(self) -> float:
        """The earliest time at which it may leave the level that it had."""
        return -np.inf if self.before < 0 else self.began + self.dwell[self.before]

    def with_price(self, price: float) -> "Rules":
        """Each change costs this much more."""
        return self._replace(costs=self.costs + price * (1 - np.eye(self.levels)))
