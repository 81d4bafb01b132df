"""Norms whose paths start, rest or end on their tips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc

norm = jnp.linalg.norm
WEIGHTS = np.array([[0.5, 0.375], [0.375, 0.5]])  # under which (3, 4) has the length sqrt(21.5)
SPELLINGS = {
    "norm": (norm, 5),
    "hypot": (lambda v: jnp.hypot(v[0], v[1]), 5),
    "dot": (lambda v: jnp.sqrt(v[:] @ v[:]), 5),
    "power": (lambda v: sum(2 * each * each for each in v) ** 0.5, 50**0.5),
    "form": (lambda v: jnp.sqrt(v @ WEIGHTS @ v), 21.5**0.5),
}


def walk(**parts):
    stated = {"initial": {"r": np.zeros(2)}, "controls": {"v": oc.Free(np.zeros(2))}, "tf": 1}
    stated |= {"running_cost": lambda t, x, u, p: u["v"] @ u["v"]}
    return oc.Problem(lambda t, x, u, p: {"r": u["v"]}, **stated | parts)


def push(**parts):
    return oc.Problem(
        lambda t, x, u, p: {"r": x["v"], "v": u["a"]},
        initial={"r": np.zeros(2), "v": np.zeros(2)},
        final={"r": np.array([3.0, 4]), "v": np.zeros(2)},
        controls={"a": oc.Free(np.zeros(2))},
        **parts,
    )


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_shortest_way_from_a_guess_at_rest_however_the_norm_is_written(spelling):
    length, expected = SPELLINGS[spelling]
    cost = lambda t, x, u, p: length(u["v"]) + u["v"] @ u["v"]
    solution = oc.solve(walk(final={"r": np.array([3.0, 4])}, running_cost=cost))
    assert_allclose(solution.cost, expected + 25, rtol=2e-6)


@pytest.mark.parametrize(("price", "expected"), [(20, 25), (4, 4 * 5 - 4**2 / 4)])
def test_a_final_miss_is_zero_just_if_its_price_is_high_enough(price, expected):
    miss = lambda t, x, p: price * norm(x["r"] - np.array([3, 4]))
    assert_allclose(oc.solve(walk(terminal_cost=miss)).cost, expected, rtol=2e-6)


@pytest.mark.slow
def test_a_path_ends_on_the_tip_of_a_cone():
    cone = oc.Path(lambda t, x, u, p: 0.5 * norm(x["r"][1:]) - x["r"][0], hi=0)
    problem = walk(
        initial={"r": np.array([3.0, 2, 1])},
        final={"r": np.zeros(3)},
        controls={"v": oc.Free(np.zeros(3))},
        constraints=[cone],
    )
    solution = oc.solve(problem)
    assert_allclose(solution.cost, 14, rtol=2e-6)
    assert oc.verify(problem, solution).ok


def test_a_path_ends_on_a_circle_that_it_must_keep_out_of():
    """A tangent of length sqrt(3), and then a sixth of the circle."""
    outside = oc.Path(lambda t, x, u, p: norm(x["r"]), lo=1)
    ends = {"initial": {"r": np.array([2.0, 0])}, "final": {"r": np.array([-0.5, 0.75**0.5])}}
    solution = oc.solve(walk(constraints=[outside], **ends))
    assert_allclose(solution.cost, (3**0.5 + np.pi / 3) ** 2, rtol=2e-6)


def test_fuel_as_a_norm_keeps_its_limit_through_both_jumps():
    """It burns for 1, coasts for 4 and brakes for 1."""
    thrust = lambda t, x, u, p: norm(u["a"])
    solution = oc.solve(push(tf=6, running_cost=thrust, constraints=[oc.Path(thrust, hi=1)]))
    assert_allclose(solution.cost, 2, rtol=1e-6)
    times = np.linspace(solution.t[:-1], solution.t[1:], 20).ravel()
    assert np.linalg.norm(solution.u(times)["a"], axis=-1).max() < 1 + 1e-5


def test_a_control_that_reverses_keeps_within_its_circle():
    """Least time: it pushes for sqrt(5) and brakes as long."""
    circle = oc.Path(lambda t, x, u, p: u["a"] @ u["a"], hi=1)
    problem = push(tf=oc.Free(3.0), terminal_cost=lambda t, x, p: t, constraints=[circle])
    solution = oc.solve(problem)
    assert_allclose(solution.cost, 2 * 5**0.5, rtol=2e-6)
    assert oc.verify(problem, solution).ok


def test_drag_from_rest_is_solved_and_differentiated():
    """At a constant push of 1 against a drag of k v**2, the speed is tanh(sqrt(k) t) / sqrt(k)."""

    def speed(k):
        problem = oc.Problem(
            lambda t, x, u, p: {"v": u["a"] - p["k"] * norm(x["v"]) * x["v"]},
            initial={"v": np.zeros(2)},
            controls={"a": oc.Free(np.zeros(2))},
            params={"k": k},
            tf=1,
            running_cost=lambda t, x, u, p: jnp.sum((u["a"] - np.array([0.6, 0.8])) ** 2),
            terminal_cost=lambda t, x, p: 1.0,
        )
        return norm(oc.solve(problem).x(1.0)["v"])

    exact = lambda k: jnp.tanh(k**0.5) / k**0.5
    assert_allclose(jax.value_and_grad(speed)(2.0), jax.value_and_grad(exact)(2.0), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::optctl.ConvergenceWarning")
def test_a_root_that_is_no_norm_is_blamed_on_its_own_entry():
    solution = oc.solve(walk(running_cost=lambda t, x, u, p: jnp.sqrt(x["r"][1])), max_steps=0)
    assert solution.status == oc.Status.NOT_FINITE
    assert "the derivative by 'r[1]' is infinite" in solution.message
