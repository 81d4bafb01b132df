"""Paths on which a small defect is worth more than any control, and paths that graze their stop."""

import jax.numpy as jnp
import pytest

import optctl as oc


def longest(dynamics, initial, control, stop):
    return oc.Problem(
        dynamics,
        initial=initial,
        controls={"lift": control},
        tf=stop,
        terminal_cost=lambda t, x, p: t,
        maximize=True,
    )


def satellite():
    """Low enough to skim the air at each perigee, in units of the planet's radius."""

    def rates(t, x, u, p):
        r, up, on = x["r"], x["up"], x["on"]
        push = 2 * jnp.exp((1 - r) / 0.002) * (up**2 + on**2)
        return {
            "r": up,
            "up": on**2 / r - 1 / r**2 + push * u["lift"],
            "on": -up * on / r - push * (0.3 + u["lift"] ** 2),
        }

    stop = oc.Until(lambda t, x, p: x["r"] - 1.009, 5.0)
    return longest(rates, {"r": 1.015, "up": 0, "on": 0.996}, oc.Free(0.3, 0, 1), stop)


def dart():
    """Its longest flight pulls up just as it reaches the ground."""

    def rates(t, x, u, p):
        push = 0.4 * x["v"] ** 2
        return {
            "v": -push * (0.02 + 0.1 * u["lift"] ** 2) - 9.81 * jnp.sin(x["climb"]),
            "climb": (push * u["lift"] - 9.81 * jnp.cos(x["climb"])) / x["v"],
            "h": x["v"] * jnp.sin(x["climb"]),
        }

    stop = oc.Until(lambda t, x, p: x["h"], 3.0)
    return longest(rates, {"v": 12, "climb": 0, "h": 2}, oc.Free(0.2, 0.05, 1), stop)


@pytest.mark.slow
def test_the_default_method_solves_the_glider():
    problem = oc.examples.glider.problem
    solution = oc.solve(problem)
    assert solution.success
    assert oc.verify(problem, solution).ok
    # A constant angle of attack gives 40,334 miles, and the paper's optimum 15% more.
    assert solution.cost > 1.15 * 40334
    assert oc.simulate(problem, solution).tf == pytest.approx(float(solution.tf), rel=1e-4)


@pytest.mark.slow
def test_a_satellite_stays_up_as_long_as_its_simulation():
    problem = satellite()
    solution = oc.solve(problem)
    assert solution.success
    assert oc.simulate(problem, solution).tf == pytest.approx(float(solution.cost), rel=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("intervals", [None, 256])
def test_a_path_that_grazes_its_stop_is_no_success(intervals):
    solution = oc.solve(dart(), intervals=intervals)
    assert solution.status == oc.Status.STOP_CROSSED_EARLY
    assert "make tf Free" in solution.message


def test_the_advice_on_a_graze_works():
    problem = dart().replace(tf=oc.Free(10.0), final={"h": 0}, bounds={"h": (0, None)})
    solution = oc.solve(problem)
    assert solution.success
    assert oc.verify(problem, solution).ok


@pytest.mark.slow
def test_a_flat_and_curved_valley_is_followed_to_its_end():
    """FitzHugh's neuron is to fire at the end. When the push begins hardly matters."""

    def rates(t, x, u, p):
        v, w = x["v"], x["w"]
        return {"v": v - v**3 / 3 - w + u["current"], "w": 0.08 * (v + 0.7 - 0.8 * w)}

    problem = oc.Problem(
        rates,
        initial={"v": -1.2, "w": -0.625},
        final={"v": 1.5},
        controls={"current": oc.Free()},
        tf=40,
        running_cost=lambda t, x, u, p: u["current"] ** 2,
    )
    solution = oc.solve(problem)
    assert solution.success
    assert oc.verify(problem, solution).ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_duration_that_collapses_is_followed_by_other_starts():
    """From straight lines the time shrinks to nothing, and the scales grow to hide that."""
    problem = oc.Problem(
        lambda t, x, u, p: {"q": x["w"], "w": -(1 + u["pump"]) * jnp.sin(x["q"]) - 0.02 * x["w"]},
        initial={"q": 0.1, "w": 0},
        final={"q": 1},
        controls={"pump": oc.Free(0.0, -0.5, 0.5)},
        tf=oc.Free(20.0),
        terminal_cost=lambda t, x, p: t,
    )
    solution = oc.solve(problem, intervals=64)
    assert solution.success
    assert oc.simulate(problem, solution).x(solution.tf)["q"] == pytest.approx(1, abs=0.05)
