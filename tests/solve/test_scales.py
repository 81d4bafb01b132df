"""Models whose guess shows no size, in several units, against the Riccati equation."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import optctl as oc

UNITS = 1.0, 1e-9, 1e7
N = 12
FIRST, LAST = np.eye(N)[[0, -1]]
SECOND_DIFFERENCE = np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)
CHAINS = {
    "integrators": (np.eye(N, k=1), LAST),
    "tanks": (2 * (np.eye(N, k=-1) - np.eye(N)), FIRST),
    "rod": (2 * SECOND_DIFFERENCE, LAST),
}


def rates(t, x, u, p):
    return {"x": p["A"] @ x["x"] + p["b"] * u["u"]}


def misfit(t, x, u, p):
    return (jnp.sum((x["x"] - p["wanted"]) ** 2) + u["u"] ** 2) / p["unit"] ** 2


def tracker(A, b, start, wanted, tf, unit, most=np.inf, dynamics=rates):
    return oc.Problem(
        dynamics,
        initial={"x": unit * start},
        controls={"u": oc.Free(0.0, -most * unit, most * unit)},
        tf=tf,
        running_cost=misfit,
        params={"A": A, "b": b, "wanted": unit * wanted, "unit": unit},
    )


def with_constant(A, b, wanted):
    """One more state, which is always 1, carries the reference."""
    error = np.c_[np.eye(len(b)), -wanted]
    return np.pad(A, (0, 1)), np.append(b, 0), error.T @ error


def least_cost(A, b, start, wanted, tf):
    A, b, Q = with_constant(A, b, wanted)

    def riccati(t, P):
        P = P.reshape(Q.shape)
        return (A.T @ P + P @ A + Q - np.outer(P @ b, P @ b)).ravel()

    P = solve_ivp(riccati, (0, tf), 0 * Q.ravel(), rtol=1e-10, atol=1e-11).y[:, -1]
    return np.append(start, 1) @ P.reshape(Q.shape) @ np.append(start, 1)


@pytest.mark.parametrize("chain", CHAINS)
@pytest.mark.parametrize("at_rest", [False, True])
def test_a_long_chain_of_states(chain, at_rest):
    case = *CHAINS[chain], FIRST * (not at_rest), FIRST * at_rest, 10.0
    costs = [oc.solve(tracker(*case, unit), throw=True).cost for unit in UNITS]
    assert_allclose(costs, least_cost(*case), rtol=1e-6)


@pytest.mark.parametrize("most", [np.inf, 50.0])
def test_a_model_that_could_go_far_beyond_its_reference(most):
    case = np.eye(3, k=1), np.eye(3)[-1], np.zeros(3), np.eye(3)[0], 1000.0
    costs = [oc.solve(tracker(*case, unit, most), throw=True).cost for unit in UNITS]
    assert_allclose(costs, least_cost(*case), rtol=1e-6)


SUMS = np.eye(3) + np.eye(3, k=1), np.eye(3)[-1], np.zeros(3), np.eye(3)[0], 200
STEP = oc.Discrete(rates, 1)


def least_sum(A, b, start, wanted, steps):
    A, b, Q = with_constant(A, b, wanted)
    A[-1, -1], P = 1, 0 * Q
    for _ in range(steps):
        P = Q + A.T @ (P - np.outer(P @ b, P @ b) / (1 + b @ P @ b)) @ A
    return np.append(start, 1) @ P @ np.append(start, 1)


def test_a_discrete_model_that_could_go_far_beyond_its_reference():
    costs = [oc.solve(tracker(*SUMS, unit, 50.0, STEP), throw=True).cost for unit in UNITS]
    assert_allclose(costs, least_sum(*SUMS), rtol=1e-6)


@pytest.mark.slow
def test_a_controller_at_rest_follows_its_first_reference():
    problem = tracker(*SUMS, 1e-6, np.inf, STEP)
    controller = oc.RecedingHorizon(problem.replace(params={"wanted": np.zeros(3)}), iterations=9)
    plan = controller.step(controller.start(), 1.0, {"x": np.zeros(3)}, problem.params)
    assert plan.success
    assert_allclose(plan.cost, least_sum(*SUMS), rtol=1e-6)


@pytest.mark.parametrize("guess", [0.3, 1.0, 30.0])
@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize("kind", ["periodic", "paid for"])
def test_a_state_that_starts_freely_and_stays_still_keeps_room_to_move(kind, unit, guess):
    """Both cost 2 / k + k^2 / 8, at a constant y of k / 4."""
    miss = lambda x, p: (x["y"] / unit - p["k"] / 2) ** 2
    problem = oc.Problem(
        lambda t, x, u, p: {"y": unit * u["u"] - x["y"] * (kind == "periodic")},
        initial={"y": oc.Free(0.0)},
        controls={"u": oc.Free()},
        params={"k": oc.Free(guess, lo=0.1)},
        periodic=["y"] * (kind == "periodic"),
        tf=1,
        running_cost=lambda t, x, u, p: (
            u["u"] ** 2 + miss(x, p) + (kind != "periodic") * (x["y"] / unit) ** 2
        ),
        terminal_cost=lambda t, x, p: 2 / p["k"],
    )
    assert_allclose(oc.solve(problem).cost, 1.5, rtol=1e-5)
