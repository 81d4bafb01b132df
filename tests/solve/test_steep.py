"""A row or a cost that is far steeper on the guess than at the answer must not hide the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import optctl as oc


def descent(effort=1.0, start=20.0, dynamics=lambda t, x, u, p: {"x": u["u"]}, **parts):
    """From 20 in unit time. Left alone, it ends near 1.2."""
    costs = {
        "running_cost": lambda t, x, u, p: effort * u["u"] ** 2,
        "terminal_cost": lambda t, x, p: 1e3 * (x["x"] - 1.2) ** 2,
    }
    return oc.Problem(
        dynamics, initial={"x": start}, controls={"u": oc.Free()}, tf=1, **costs | parts
    )


AT_MOST_ONE = oc.Terminal(lambda t, x, p: x["x"] ** 12, hi=1)
ENDS_AT_ONE = {
    "an inequality": AT_MOST_ONE,
    "an equation": oc.Terminal(lambda t, x, p: x["x"] ** 12, 1, 1),
    "an exponential": oc.Terminal(lambda t, x, p: jnp.exp(2 * x["x"] - 2) - 1, hi=0),
    "both ends": oc.Ends(lambda t0, x0, tf, xf, p: xf["x"] ** 12 - x0["x"] / 20, 0, 0),
}


@pytest.mark.parametrize("row", ENDS_AT_ONE.values(), ids=ENDS_AT_ONE)
def test_a_steep_end_condition_is_met(row):
    problem = descent(constraints=[row])
    solution = oc.solve(problem)
    assert solution.success
    assert solution.cost == pytest.approx(19**2 + 1e3 * 0.2**2, rel=1e-6)
    assert solution.x(1.0)["x"] == pytest.approx(1, abs=1e-5)


def test_a_steep_end_condition_is_met_in_steps():
    step = oc.Discrete(lambda t, x, u, p: {"x": x["x"] + 0.1 * u["u"]}, dt=0.1)
    solution = oc.solve(descent(0.1, dynamics=step, constraints=[AT_MOST_ONE]))
    assert solution.cost == pytest.approx(401, rel=1e-6)


@pytest.mark.slow
def test_each_member_meets_a_steep_end_condition():
    members = {f"from {x}": descent(start=x, constraints=[AT_MOST_ONE]) for x in (20.0, 15.0)}
    solution = oc.solve(oc.Ensemble(members, share=[]))
    for name in members:
        assert solution[name].x(1.0)["x"] == pytest.approx(1, abs=1e-5)


@pytest.mark.slow
def test_a_steep_end_condition_is_met_under_jit():
    cost = jax.jit(lambda: oc.solve(descent(constraints=[AT_MOST_ONE]), intervals=8).cost)()
    assert cost == pytest.approx(401, rel=1e-6)


@pytest.mark.parametrize("row", [AT_MOST_ONE, ENDS_AT_ONE["both ends"]])
def test_verify_sees_a_steep_end_condition_missed(row):
    assert not oc.verify(descent(constraints=[row]), oc.solve(descent())).ok


def corridor(power):
    """The straight way passes through two rounded boxes."""

    def outside(t, x, u, p):
        return jnp.sum(
            ((x["p"] - np.array([[6, 1.5], [14, 1.4]])) / np.array([1.5, 1])) ** power, 1
        )

    return oc.Problem(
        lambda t, x, u, p: {"p": x["v"], "v": u["a"]},
        initial={"p": np.zeros(2), "v": np.zeros(2)},
        final={"p": np.array([20, 3]), "v": np.zeros(2)},
        controls={"a": oc.Free(np.zeros(2))},
        tf=10,
        running_cost=lambda t, x, u, p: u["a"] @ u["a"],
        constraints=[oc.Path(outside, 1)],
    )


def test_verify_sees_a_path_through_a_box():
    straight = oc.solve(corridor(12).replace(constraints=[]))
    assert not oc.verify(corridor(12), straight).ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("power", [8, 10, 12])
def test_no_success_goes_through_a_box(power):
    solution = oc.solve(corridor(power))
    where = np.asarray(solution.x(np.linspace(0, 10, 4001))["p"])[:, None]
    rows = np.sum(((where - [[6, 1.5], [14, 1.4]]) / [1.5, 1]) ** power, axis=2)
    assert (solution.success and rows.min() > 0.999) or (power > 8 and not solution.success)


@pytest.mark.parametrize(
    ("effort", "steep"),
    [(1e-2, lambda x: x**12), (1.0, lambda x: jnp.exp(2 * x)), (1e-4, lambda x: jnp.cosh(3 * x))],
)
def test_a_steep_terminal_cost_does_not_hide_the_rest(effort, steep):
    best = minimize_scalar(lambda x: effort * (20 - x) ** 2 + float(steep(x)), (0, 1)).fun
    solution = oc.solve(descent(effort, terminal_cost=lambda t, x, p: steep(x["x"])))
    assert solution.success
    assert solution.cost == pytest.approx(best, rel=1e-6)


def test_a_steep_soft_limit_is_paid_for_in_full():
    soft = oc.Terminal(lambda t, x, p: x["x"] ** 8, hi=1, squared=10)
    best = minimize_scalar(lambda x: (20 - x) ** 2 + 10 * max(x**8 - 1, 0) ** 2, (1, 1.2)).fun
    solution = oc.solve(descent(terminal_cost=None, constraints=[soft]))
    assert solution.cost == pytest.approx(best, rel=1e-6)


def test_a_steep_cost_is_the_same_when_a_state_carries_it():
    running = lambda t, x, u, p: 0.01 * u["u"] ** 2 + (x["x"] * t) ** 12
    carried = oc.Problem(
        lambda t, x, u, p: {"x": u["u"], "spent": running(t, x, u, p)},
        initial={"x": 20, "spent": 0},
        controls={"u": oc.Free()},
        tf=1,
        terminal_cost=lambda t, x, p: x["spent"],
    )
    plain = oc.solve(descent(running_cost=running, terminal_cost=None))
    assert oc.solve(carried).cost == pytest.approx(float(plain.cost), rel=2e-6)


def test_verify_asks_no_more_digits_of_a_cost_than_a_float_has():
    """Nothing moves, so that all of the cost is a constant to the path."""
    cost = lambda t, x, u, p: u["u"] ** 2 + p["k"] ** 12 + 0.01 * (20 - p["k"]) ** 2
    problem = descent(start=0.0, running_cost=cost, terminal_cost=None, params={"k": oc.Free(20.0)})
    assert oc.verify(problem, oc.solve(problem)).ok


@pytest.mark.parametrize("tol", [1e-2, 1e-9])
def test_a_steep_end_condition_is_met_at_any_tolerance(tol):
    solution = oc.solve(descent(constraints=[AT_MOST_ONE]), tol=tol)
    assert solution.success
    assert solution.x(1.0)["x"] < 1.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_another_method_does_not_call_a_steep_miss_a_success():
    problem = descent(constraints=[oc.Terminal(lambda t, x, p: x["x"] ** 8, 1, 1)])
    solution = oc.solve(problem, oc.DirectSearch(oc.bases.Legendre(1)))
    assert solution.status == oc.Status.STALLED
    assert "a violation of 6.1e-03" in solution.message  # 1.219**8 - 1, over 20 * 8 * 1.219**7
