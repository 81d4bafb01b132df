"""Dependent ends, sizes behind algebraic equations, and the evidence for infeasibility."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc
from benchmarks import hard_cases

quiet = pytest.mark.filterwarnings("ignore::optctl.ConvergenceWarning")


def turn(final, **parts):
    """A point that is turned about the origin, and so keeps its distance from it."""
    return oc.Problem(
        lambda t, x, u, p: {"c": -u["rate"] * x["s"], "s": u["rate"] * x["c"]},
        initial={"c": 1, "s": 0},
        final=final,
        controls={"rate": oc.Free(5.0)},
        tf=1,
        running_cost=lambda t, x, u, p: u["rate"] ** 2,
        **parts,
    )


ROUND = {"c": lambda t: jnp.cos(14 * t), "s": lambda t: jnp.sin(14 * t), "rate": 14.0}


@pytest.mark.parametrize("intervals", [None, 16])
def test_an_end_that_an_invariant_implies_is_met_to_the_error_of_the_mesh(intervals):
    problem = turn({"c": np.cos(14), "s": np.sin(14)})
    solution = oc.solve(problem, guess=ROUND, intervals=intervals)
    assert abs(solution.cost / 14**2 - 1) < 3 * solution.error + 1e-7
    assert abs(np.hypot(*solution.x(1.0).values()) - 1) < 3 * solution.error


@quiet
@pytest.mark.parametrize("radius", [1.01, 1.0001])
def test_an_end_that_contradicts_the_invariant_is_not_waived(radius):
    problem = turn({"c": radius * np.cos(2), "s": radius * np.sin(2)})
    assert not oc.solve(problem, max_steps=60).success


def test_a_sum_that_is_kept_may_be_fixed_at_both_ends():
    problem = oc.Problem(
        lambda t, x, u, p: {"a": -u["k"] * x["a"], "b": u["k"] * x["a"]},
        initial={"a": 1, "b": 0},
        final={"a": 0.25, "b": 0.75},
        controls={"k": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: u["k"] ** 2,
    )
    assert_allclose(oc.solve(problem).cost, np.log(4) ** 2, rtol=1e-6)


@pytest.mark.slow
def test_a_slew_with_all_of_its_quaternion_fixed_beats_the_turn_about_one_axis():
    problem = hard_cases.CASES["slew"].problem
    solution = oc.solve(problem)
    assert solution.cost < 0.9 * 2 * (np.radians(150) * 5.6 / 0.05) ** 0.5
    assert oc.verify(problem, solution).ok


@pytest.mark.parametrize("arm", [0.3, 2.0])
def test_algebraic_accelerations_from_rest_agree_with_the_explicit_ones(arm):
    """A cart with a rod, whose rates are all zero at the guess."""

    def balances(x, u, a, b):
        along = 2 * a + arm * (b * jnp.cos(x["q"]) - x["w"] ** 2 * jnp.sin(x["q"])) - x["force"]
        return jnp.array([along, a * jnp.cos(x["q"]) + arm * b - 9.81 * jnp.sin(x["q"])])

    def rates(x, u, a, b):
        return {"x": x["v"], "q": x["w"], "v": a, "w": b, "force": u["rate"]}

    def implicit(t, x, u, p):
        first, second = balances(x, u, x["a"], x["b"])
        return rates(x, u, x["a"], x["b"]) | {"a": first, "b": second}

    def explicit(t, x, u, p):
        (f, g), c = balances(x, u, 0, 0), jnp.cos(x["q"])
        return rates(x, u, (c * g - f) / (2 - c**2), (c * f - 2 * g) / (2 - c**2) / arm)

    parts = {
        "initial": {"x": 0, "q": 2.8, "v": 0, "w": 0, "force": 0},
        "controls": {"rate": oc.Free(0.0)},
        "tf": 2,
        "running_cost": lambda t, x, u, p: (x["x"] - 1) ** 2 + 0.01 * u["rate"] ** 2,
    }
    found = oc.solve(oc.Problem(implicit, algebraic=dict.fromkeys("ab", oc.Free(0.0)), **parts))
    assert_allclose(found.cost, oc.solve(oc.Problem(explicit, **parts)).cost, rtol=2e-6)


BLOW_UPS = {
    "tangent": ({"x": 0}, lambda x, u: {"x": 1 + x["x"] ** 2 + u**2}),
    "pair": ({"x": 1, "y": 1}, lambda x, u: {"x": x["y"] ** 2 + jnp.sin(u) ** 2, "y": x["x"] ** 2}),
    "cube": ({"x": 2, "y": 0}, lambda x, u: {"x": x["x"] ** 3 * (1 + u**2), "y": u}),
}


@quiet
@pytest.mark.parametrize("name", BLOW_UPS)
@pytest.mark.parametrize("intervals", [8, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_path_that_must_blow_up_is_no_success_and_with_no_limits_not_infeasible(name, intervals):
    initial, rates = BLOW_UPS[name]
    problem = oc.Problem(
        lambda t, x, u, p: rates(x, u["u"]),
        initial=initial,
        controls={"u": oc.Free()},
        tf=2,
        running_cost=lambda t, x, u, p: u["u"] ** 2,
    )
    status = oc.solve(problem, intervals=intervals).status
    assert status not in (oc.Status.INFEASIBLE, oc.Status.SUCCESS)


def test_a_coarse_mesh_does_not_deny_a_minimum():
    thrust = lambda t, x, u, p: jnp.linalg.norm(u["a"])
    problem = oc.Problem(
        lambda t, x, u, p: {"r": x["v"], "v": u["a"] - np.eye(3)[0]},
        initial={"r": np.array([4, 4, 0.5]), "v": np.array([-1, -1.5, 0.5])},
        final={"r": np.zeros(3), "v": np.zeros(3)},
        controls={"a": oc.Free(np.eye(3)[0])},
        tf=5,
        running_cost=thrust,
        constraints=[oc.Path(thrust, 0.3, 2)],
    )
    assert oc.verify(problem, oc.solve(problem, intervals=16)).minimum is not False


@quiet
@pytest.mark.parametrize("outside", [1e-2, 1.0])
def test_a_start_outside_a_path_limit_is_infeasible_whatever_each_mesh_makes_of_it(outside):
    problem = oc.Problem(
        lambda t, x, u, p: {"x": u["u"]},
        initial={"x": 1 + outside},
        controls={"u": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: u["u"] ** 2 + x["x"] ** 2,
        constraints=[oc.Path(lambda t, x, u, p: x["x"] ** 2, hi=1)],
    )
    assert oc.solve(problem).status == oc.Status.INFEASIBLE


@pytest.mark.parametrize("goal", [12, 20])
def test_a_violation_that_is_spread_over_the_defects_is_evidence_too(goal):
    """The small gear turns twice as fast, so its stop holds the large one at 5."""
    problem = oc.Problem(
        lambda t, x, u, p: {"small": 2 * u["speed"], "large": u["speed"]},
        initial={"small": 0, "large": 0},
        final={"large": goal},
        controls={"speed": oc.Free(0.0)},
        tf=5,
        running_cost=lambda t, x, u, p: u["speed"] ** 2,
        constraints=[oc.Path(lambda t, x, u, p: x["small"], hi=10)],
    )
    with pytest.warns(oc.ConvergenceWarning, match="infeasible"):
        assert oc.solve(problem).status == oc.Status.INFEASIBLE
