"""Pulses whose timing hardly matters, which a fixed mesh holds in the wrong place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import optctl as oc


def purchase(most, slope, best=6.0):
    """A store is dear while it is half full, and worth filling only from the best time on."""
    return oc.Problem(
        lambda t, x, u, p: {"s": u["q"]},
        initial={"s": 0},
        final={"s": 1},
        controls={"q": oc.Free(0.1, 0, most)},
        tf=10,
        params={"slope": slope, "best": best},
        running_cost=lambda t, x, u, p: (4 * (1 - x["s"]) - p["slope"] * (t - p["best"])) * x["s"],
    )


def least_price(most, slope, best=6.0):
    return 2 / (3 * most) - slope * ((10 - best) ** 2 / 2 - 1 / (24 * most**2))


@pytest.mark.parametrize(("most", "slope"), [(30, 0.02), (100, 0.002), (2, 0.0005)])
def test_a_purchase_is_centred_on_its_best_time(most, slope):
    solution = oc.solve(purchase(most, slope))
    assert_allclose(solution.cost, least_price(most, slope), rtol=3e-6)
    assert_allclose(solution.switches, 6 + np.array([-0.5, 0.5]) / most, atol=0.01)


@pytest.mark.parametrize(
    "parts",
    [
        {"breaks": [1.0, 8.5]},
        {"constraints": [oc.At([2.0, 9.0], lambda t, x, p: x["s"], hi=2)]},
        {"dynamics": lambda t, x, u, p: {"s": jnp.where(t < 3, 0.0, u["q"])}},
    ],
    ids=["breaks", "gates", "a late opening"],
)
def test_it_moves_between_knots_that_stay(parts):
    assert_allclose(oc.solve(purchase(30, 0.02).replace(**parts)).cost, least_price(30, 0.02), 3e-6)


@pytest.mark.slow
def test_the_slope_of_the_cost_is_that_of_the_pulse_in_its_place():
    slope = jax.grad(lambda k: oc.solve(purchase(30, k)).cost)(0.02)
    assert_allclose(slope, jax.grad(least_price, 1)(30, 0.02), rtol=1e-4)


def test_a_dose_comes_when_a_search_over_its_time_says():
    def rates(t, c, n, dose):
        return dose - 3 * c, 0.3 * n * (1 - n) - n * c**2 * (1 + jnp.sin(t) / 10)

    def burden(start):
        y = [0, 0.5, 0]
        for span, dose in ((0, start), 0), ((start, start + 0.01), 200), ((start + 0.01, 6), 0):
            flow = lambda t, y, dose=dose: [*rates(t, *y[:2], dose), y[1]]
            y = solve_ivp(flow, span, y, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
        return y[2]

    problem = oc.Problem(
        lambda t, x, u, p: dict(zip("cn", rates(t, x["c"], x["n"], u["dose"]), strict=True)),
        initial={"c": 0, "n": 0.5},
        controls={"dose": oc.Free(0.1, 0, 200)},
        tf=6,
        running_cost=lambda t, x, u, p: x["n"],
        constraints=[oc.Integral(lambda t, x, u, p: u["dose"], hi=2)],
    )
    best, solution = minimize_scalar(burden, bounds=(0.01, 1)), oc.solve(problem)
    assert_allclose(solution.cost, best.fun, rtol=2e-6)
    assert_allclose(solution.switches[0], best.x, atol=2e-3)


@pytest.mark.slow
def test_a_burn_is_centred_on_the_periapsis():
    """Thrust adds the most energy where the craft is fastest."""
    energy = lambda t, x, p: (x["w"] ** 2 + (x["h"] / x["r"]) ** 2) / 2 - 1 / x["r"]
    problem = oc.Problem(
        lambda t, x, u, p: {
            "r": x["w"],
            "w": x["h"] ** 2 / x["r"] ** 3 - 1 / x["r"] ** 2,
            "h": x["r"] * u["push"],
        },
        initial={"r": 1, "w": 0.003, "h": 1},
        controls={"push": oc.Free(0.01, 0, 5)},
        tf=7,
        running_cost=lambda t, x, u, p: u["push"],
        constraints=[oc.Terminal(energy, -0.35)],
    )
    assert_allclose(np.mean(oc.solve(problem).switches), 1.5 * np.pi, atol=0.02)


def test_a_control_that_an_equality_defines_does_not_inflate_the_error():
    def swing(controls, torque, **parts):
        return oc.Problem(
            lambda t, x, u, p: {"q": x["w"], "w": torque(x, u)},
            initial={"q": 0, "w": 0},
            final={"q": 2, "w": 0},
            controls=dict.fromkeys(controls, oc.Free(0.0)),
            tf=3,
            running_cost=lambda t, x, u, p: u["u"] ** 2,
            **parts,
        )

    torque = lambda x, u: u["u"] - 4 * jnp.sin(x["q"])
    tie = oc.Path(lambda t, x, u, p: u["net"] - torque(x, u), 0, 0)
    tied = oc.solve(swing(["u", "net"], lambda x, u: u["net"], constraints=[tie]), intervals=24)
    assert abs(tied.cost / oc.solve(swing(["u"], torque)).cost - 1) < tied.error < 1e-4
