import inspect
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from problems import cart, in_ci, regulator

import optctl as oc
from optctl import bases
from optctl.examples import stol

slow, optimised = pytest.mark.slow, pytest.mark.optimised


@pytest.mark.parametrize(
    ("basis", "error"),
    [
        (bases.Polynomial(4), 1e-9),
        (bases.Legendre(4), 1e-9),
        (bases.BSpline(6), 1e-9),
        (bases.SineSeries(8), 5e-3),
        (bases.PiecewiseLinear(8), 0.1),
        (bases.PiecewiseConstant(12), 0.15),
        (bases.TanhSteps(8), 0.15),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_basis_fits_a_cubic(basis, error):
    s = np.linspace(0, 1, 200)
    u = (1 + s**3)[:, None]
    assert np.abs(basis.evaluate(basis.fit(s, u), s, s) - u).max() < error


@optimised
@pytest.mark.slow
def test_a_free_switching_time_is_found_and_a_basis_grows():
    problem = cart(
        controls={"a": oc.Free(0.0, -1, 2)}, tf=oc.Free(2.0), running_cost=lambda t, x, u, p: 1.0
    )
    method = oc.DirectSearch(bases.PiecewiseConstant(2))
    solution = oc.solve(problem, method, guess={"a": (1, -1)}, intervals=6, tol=1e-5)
    assert_allclose(solution.cost, 3**0.5, rtol=1e-3)
    assert_allclose(method.coefficients(solution)["a"].timing, [1 / 3], atol=1e-2)
    grown = oc.solve(
        problem, oc.DirectSearch(bases.PiecewiseConstant(3)), guess=solution, intervals=6, tol=1e-4
    )
    assert_allclose(grown.cost, 3**0.5, rtol=2e-3)


def test_a_rate_limit_holds_over_a_state_with_adam():
    basis = bases.Legendre(2, over="x", span=(1, 0.7), rate=0.3)
    solution = oc.solve(regulator(), oc.Optax(optax.adam(0.05), basis), intervals=4, tol=1e-4)
    times = np.linspace(0, 1, 13)
    assert_allclose(np.abs(np.diff(solution.u(times)["u"]) / np.diff(times)).max(), 0.3, rtol=1e-3)
    assert np.tanh(1) / 2 < solution.cost < 0.42


def test_a_policy_trained_over_many_starts_is_the_regulator():
    policy = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    method = oc.Optax(basis=policy, starts={"x": jnp.array([-2.0, -1.0, 0.5])})
    solution = oc.solve(regulator(tf=12.0), method, intervals=12)
    assert_allclose(method.coefficients(solution)["u"].weight, -1, atol=5e-3)
    assert_allclose(solution.details["mean cost"], 6.25 / 8, rtol=1e-4)


def test_a_custom_basis():
    basis = bases.Custom(
        lambda c, s: c["size"] * jnp.sinh(c["rate"] * (1 - s)), {"size": -1.0, "rate": 0.5}
    )
    assert_allclose(
        oc.solve(regulator(), oc.Optax(basis=basis), intervals=4).cost, np.tanh(1) / 2, rtol=1e-6
    )


@slow
@optimised
@pytest.mark.parametrize(
    "name", in_ci(["brachistochrone", "sail_flyby", "van_der_pol"], "sail_flyby")
)
@pytest.mark.parametrize(
    ("method", "rtol"), [(oc.DirectSearch(), 1e-2), (oc.Optax(), 1e-3)], ids=["search", "optax"]
)
def test_the_default_basis_comes_near_the_optimum(name, method, rtol):
    example = oc.examples.ALL[name]
    solution = oc.solve(example.problem, method, guess=example.guess, tol=1e-5)
    assert_allclose(solution.cost, example.cost, rtol=rtol)
    assert oc.verify(example.problem, solution).ok


def van_der_pol(controls):
    y, times = np.array([0.0, 1.0, 0.0]), np.linspace(0, 5, 41)
    u = controls["u"](np.linspace(0, 5, 81))
    assert u.min() >= -0.3
    rate = lambda y, u: np.array(
        [(1 - y[1] ** 2) * y[0] - y[1] + u, y[0], y[0] ** 2 + y[1] ** 2 + u**2]
    )
    for k, h in enumerate(np.diff(times)):
        a = rate(y, u[2 * k])
        b = rate(y + h / 2 * a, u[2 * k + 1])
        c = rate(y + h / 2 * b, u[2 * k + 1])
        y = y + h / 6 * (a + 2 * b + 2 * c + rate(y + h * c, u[2 * k + 2]))
    return y[2]


def box(simulator):
    return oc.BlackBox(simulator, controls={"u": oc.Free(0.0, -0.3, 1)}, tf=5)


def test_a_black_box_that_fails_on_some_trials():
    random = np.random.default_rng(0)

    def unreliable(controls):
        if (draw := random.random()) < 0.03:
            raise RuntimeError("no licence")
        return np.nan if draw < 0.06 else van_der_pol(controls)

    solution = oc.solve(box(unreliable), oc.DirectSearch())
    assert_allclose(solution.cost, 2.86726, rtol=1e-2)
    assert f"{solution.failures} failed" in solution.message
    assert solution.failures > 10


def test_a_budget_and_ctrl_c_keep_the_best_point_to_resume_from():
    costs = []

    def interrupted(controls):
        if len(costs) == 60:
            raise KeyboardInterrupt
        costs.append(van_der_pol(controls))
        return costs[-1]

    with pytest.warns(oc.ConvergenceWarning, match="interrupted"):
        first = oc.solve(box(interrupted), oc.DirectSearch())
    assert first.cost == min(costs)
    with pytest.warns(oc.ConvergenceWarning, match="max_evaluations"):
        second = oc.solve(box(van_der_pol), oc.DirectSearch(max_evaluations=40), guess=first)
    assert second.evaluations == 40
    assert second.cost < first.cost


@pytest.mark.parametrize("search", ["extrem", "cobyqa"])
def test_a_black_box_with_constraints_and_a_free_time(search):
    def simulator(controls, tf):
        times = (np.arange(20) + 0.5) / 20 * tf
        speed = controls["v"](times)
        return tf * (1 + np.mean(speed**2)), {"distance": 1000 * tf * speed.mean()}

    problem = oc.BlackBox(
        simulator,
        controls={"v": oc.Free(0.5)},
        tf=oc.Free(1.0),
        constraints={"distance": (3000, 3000)},
    )
    solution = oc.solve(problem, oc.DirectSearch(bases.Legendre(2), search=search))
    assert_allclose([solution.cost, solution.constraints["distance"]], [6, 3000], rtol=1e-3)


def test_a_subprocess_as_the_simulator():
    def simulator(controls):
        command = [sys.executable, "-S", "-c", f"print(({controls['u'](1.0)} - 0.25) ** 2 + 1)"]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    assert_allclose(
        oc.solve(box(simulator), oc.DirectSearch(bases.Legendre(1))).u(2.0)["u"], 0.25, atol=1e-3
    )


def test_the_stol_trim_points_are_the_papers():
    assert_allclose(list(stol.trim(60, -7.5).values()), [0.42, 83.75, 19.82], atol=0.5)
    assert_allclose(list(stol.trim(80, 0).values()), [3.19, 18.58, 18.34], atol=0.6)
    level = {"pitch command": 3.19, "nozzle command": 18.58, "throttle command": 18.34}
    problem = stol.landing()
    rates = problem.dynamics(0.0, problem.initial, level, problem.params)
    assert_allclose([rates["ground_speed"], rates["climb"]], 0, atol=0.05)


@slow
@optimised
@pytest.mark.xdist_group("stol")
@pytest.mark.parametrize("weights", [*stol.CRITERIA, {"noise": 1, "deviation": 0.2}], ids=str)
def test_the_stol_landings_meet_their_limits(weights):
    problem = stol.landing(weights)
    solution = oc.solve(problem, tol=1e-4, path_tol=5e-5)
    assert oc.verify(problem, solution, tol=1e-4).ok


def best_held_levels(start, effort, limit, count=10, tf=5):
    """The levels enter a convex quadratic, exact by a matrix exponential, which SciPy minimises."""
    held, weights = np.eye(3, k=1), np.diag([1, 0, effort])
    blocks = scipy.linalg.expm(tf / count * np.block([[-held.T, weights], [0 * held, held]]))
    step, weight = blocks[3:, 3:], blocks[3:, 3:].T @ blocks[:3, 3:]

    def cost(levels):
        z, total = np.array([*start, 0.0]), 0
        for level in levels:
            z[2] = level
            z, total = step @ z, total + z @ weight @ z
        return total

    limits = [(-limit, limit)] * count
    return scipy.optimize.minimize(cost, np.zeros(count), bounds=limits, tol=1e-13).fun


@pytest.mark.parametrize("seed", range(12))
def test_a_direct_search_leaves_a_bound_that_it_has_run_past(seed):
    x, v, effort, limit = np.random.default_rng(seed).uniform([0.5, -1, 0.02, 0.4], [3, 1, 0.3, 2])
    problem = cart(
        initial={"x": x, "v": v},
        final={},
        controls={"a": oc.Free(0.0, -limit, limit)},
        tf=5,
        params={"w": effort},
        running_cost=lambda t, x, u, p: x["x"] ** 2 + p["w"] * u["a"] ** 2,
    )
    method = oc.DirectSearch(oc.bases.PiecewiseConstant(10, free=False))
    solution = oc.solve(problem, method, intervals=20)
    assert_allclose(solution.cost, best_held_levels((x, v), effort, limit), rtol=1e-4)


@pytest.mark.parametrize("wrap", [lambda fn: fn, lambda fn: lambda x: float(fn(np.asarray(x)))])
def test_a_direct_search_finds_the_narrow_dip_at_the_end_of_a_plateau(wrap):
    clipped = lambda x: ((x.clip(-1, 1) - np.array([0.97, -0.9])) ** 2).sum()
    found = oc.minimize(wrap(clipped), np.array([40.0, -7.0]), method=oc.DirectSearch())
    assert_allclose(found.x, [0.97, -0.9], atol=1e-4)


OPTIMISERS = [
    name for name in dir(optax) if getattr(getattr(optax, name), "__module__", "").endswith("alias")
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::optctl.ConvergenceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", in_ci(OPTIMISERS, "adafactor", "polyak_sgd", "sm3"))
def test_every_optimiser_of_optax_descends(name):
    make = getattr(optax, name)
    offered = {"learning_rate": None if name == "lbfgs" else 0.03, "key": 0}
    options = {key: offered[key] for key in inspect.signature(make).parameters if key in offered}
    method = oc.Optax(make(**options), oc.bases.Legendre(3))
    solution = oc.solve(regulator(), method, intervals=2, tol=1e-4, max_steps=3000)
    assert_allclose(solution.cost, np.tanh(1) / 2, rtol=1e-4 if solution.success else 1e-2)


def test_an_optimiser_that_needs_more_than_it_is_given_is_refused():
    needy = optax.GradientTransformationExtraArgs(
        lambda z: (), lambda gradient, state, z, *, batch, **_: (gradient, state)
    )
    with pytest.raises(oc.ProblemError, match=r"Use another optimizer.*batch"):
        oc.Optax(needy)
