"""What the points of a mesh miss of the price of a soft limit."""

from jaxtyping import Bool

from optctl._engine.arrays import Array, largest, xp
from optctl._model.charges import FINE, FINE_WEIGHTS, Seen
from optctl._model.phase import PhaseModel
from optctl._model.trajectory import Trajectory
from optctl._numerics.radau import RADAU

_AT_ITS_PRICE = 0.99  # of which a multiplier has this share


def pays(model: PhaseModel, path: Trajectory) -> Bool[Array, "intervals columns"]:
    """Where the multiplier of a soft limit has reached its price. Elsewhere it acts as if hard."""
    pace = model.clock(model.locate((path.edges[1:] + path.edges[:-1]) / 2), path.theta)[1]
    price = _AT_ITS_PRICE * model.scaled_prices.linear * xp.reshape(pace, (-1, 1))
    return model.spec.is_soft & (largest(path.along.at(RADAU.nodes), 1) >= price)


def penalty_errors(model: PhaseModel, path: Trajectory) -> Array:
    """By interval."""
    seen = Seen.of(model, path)
    fine = seen.penalties(model, FINE, FINE_WEIGHTS)
    missed = fine - seen.penalties(model, RADAU.nodes, RADAU.weights)
    return xp.sum(xp.abs(missed) * pays(model, path), axis=1)
