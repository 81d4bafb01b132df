"""A value that misses zero, or its other end, by a hair changes the optimum by no more."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import optctl as oc


def helper(start=0.0, guess=0.0, **parts):
    """A second, lagging drive shares the work of the first."""
    return oc.Problem(
        lambda t, x, u, p: {"a": x["b"], "b": u["u"], "y": u["w"] + x["a"]},
        initial={"a": 0, "b": start, "y": 0},
        final={"y": 1},
        controls={"u": oc.Free(guess), "w": oc.Free(0.0)},
        tf=2,
        running_cost=lambda t, x, u, p: u["u"] ** 2 + u["w"] ** 2,
    ).replace(**parts)


LEAST_EFFORT = 1 / (2 + 2**5 / 20)  # the inverse of the Gramian


def arm(hair):
    problem = oc.examples.robot_arm.problem
    return problem.replace(initial=dict(problem.initial) | {"rho": 4.5 + hair})


def reactor(hair):
    return oc.Problem(
        lambda t, x, u, p: {
            "T": x["q"],
            "q": u["heat"] - x["q"],
            "c": -x["c"] * jnp.exp((x["T"] - 300) / 10),
        },
        initial={"T": 300, "q": 0, "c": 1},
        final={"T": 300 + hair},
        controls={"heat": oc.Free(0.0)},
        tf=2,
        running_cost=lambda t, x, u, p: 1e-4 * u["heat"] ** 2,
        terminal_cost=lambda t, x, p: x["c"],
    )


def banked(hair):
    """Banking acts on nothing but the limit on the speed."""
    return oc.Problem(
        lambda t, x, u, p: {"bank": x["roll"], "roll": u["stick"], "s": u["v"]},
        initial={"bank": 0, "roll": hair, "s": 0},
        controls={"stick": oc.Free(0.0), "v": oc.Free(0.5)},
        tf=2,
        running_cost=lambda t, x, u, p: u["stick"] ** 2 - u["v"],
        constraints=[oc.Path(lambda t, x, u, p: u["v"] - x["bank"], hi=1)],
    )


def stepped(hair):
    step = lambda t, x, u, p: {
        "a": x["a"] + x["b"],
        "b": x["b"] + u["u"],
        "y": x["y"] + x["a"] + u["w"],
    }
    return helper(hair, dynamics=oc.Discrete(step, dt=1), tf=4)


@pytest.mark.parametrize("hair", [1e-13, -1e-10, 1e-8])
@pytest.mark.parametrize("where", ["start", "guess"])
def test_a_drive_at_rest_but_for_a_hair_is_used(where, hair):
    assert_allclose(oc.solve(helper(**{where: hair})).cost, LEAST_EFFORT, rtol=1e-6)


@pytest.mark.parametrize("stated", [arm, reactor, banked, stepped])
def test_the_optimum_is_that_without_the_hair(stated):
    assert_allclose(oc.solve(stated(1e-10)).cost, oc.solve(stated(0.0)).cost, rtol=1e-6)


@pytest.mark.slow
def test_it_is_so_under_jit():
    cost = jax.jit(lambda hair: oc.solve(helper(hair), intervals=8).cost)
    assert_allclose(cost(1e-10), LEAST_EFFORT, rtol=1e-6)


def effort(t, x, u, p):
    return sum(each**2 for each in u.values())


def lane_change(hair):
    def dynamics(t, x, u, p):
        moves = {"x": x["v"] * jnp.cos(x["heading"]), "y": x["v"] * jnp.sin(x["heading"])}
        return moves | {"heading": x["v"] * x["bend"], "v": u["a"], "bend": u["wheel"]}

    return oc.Problem(
        dynamics,
        initial=dict.fromkeys(["x", "y", "heading", "v", "bend"], 0),
        final={"x": 30, "y": 3.5, "heading": hair, "v": 0},
        controls=dict.fromkeys(["a", "wheel"], oc.Free(0.0)),
        tf=10,
        running_cost=effort,
    )


def blend(hair):
    def dynamics(t, x, u, p):
        inlet = {"flow": u["pump"], "brine": x["valve"] - x["brine"], "valve": u["turn"]}
        return inlet | {"volume": x["flow"], "salt": x["flow"] * x["brine"]}

    return oc.Problem(
        dynamics,
        initial=dict.fromkeys(["volume", "salt", "flow", "brine", "valve"], 0),
        final={"volume": 50, "salt": 4, "brine": hair},
        controls=dict.fromkeys(["pump", "turn"], oc.Free(0.0)),
        tf=5,
        running_cost=effort,
    )


@pytest.mark.parametrize("hair", [1e-9, 1e-6])
@pytest.mark.parametrize("stated", [lane_change, blend])
def test_a_hair_in_one_factor_of_a_product_does_not_inflate_the_other(stated, hair):
    found, plain = oc.solve(stated(hair)), oc.solve(stated(0.0))
    assert_allclose(found.cost, plain.cost, rtol=1e-6)
    assert found.iterations < 3 * plain.iterations
