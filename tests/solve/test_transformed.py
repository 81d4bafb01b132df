"""`grad`, `jvp` and `vmap` outside `jit`: they refine, and compile no solver."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, central_difference, in_ci, move, regulator, stepped, stepped_optimum

import optctl as oc


def least(tf):
    return oc.solve(regulator(tf=tf)).cost


def test_a_gradient_refines_and_compiles_no_solver(caplog):
    def ends(tf):
        solution = oc.solve(regulator(q=900.0, tf=tf))
        return solution.cost + solution.x(0.02)["x"], solution

    with jax.log_compiles():
        slope, solution = jax.grad(ends, has_aux=True)(0.1)
    exact = lambda tf: 15 * jnp.tanh(30 * tf) + jnp.cosh(30 * (tf - 0.02)) / jnp.cosh(30 * tf)
    assert_allclose(slope, jax.grad(exact)(0.1), rtol=2e-4)
    assert solution.error < 1e-6
    compiled = re.findall(r"Compiling jit\((\w+)\)", caplog.text)
    assert not {"_run_compiled", "_differentiable", "_flat"} & set(compiled)


SUMMED = lambda fn: jax.grad(lambda z: jnp.sum(fn(z)))
FORWARD = lambda fn: lambda z: jax.jvp(fn, (z,), (jnp.ones_like(z),))[1]


@pytest.mark.parametrize("order", ["v", "vv", "gv", "vg", "vf", "vgg", "fgv"])
def test_they_nest_and_each_member_has_the_mesh_that_it_needs(order):
    found, expected = least, lambda tf: jnp.tanh(tf) / 2
    for letter in reversed(order):
        transform = {"v": jax.vmap, "g": SUMMED, "f": FORWARD}[letter]
        found, expected = transform(found), transform(expected)
    lengths = jnp.array([0.7, 40.0]).reshape((-1, 1)[: order.count("v")])
    assert_allclose(found(lengths), expected(lengths), rtol=1e-5, atol=1e-6)


def test_a_failed_member_has_no_slope_and_leaves_the_others_alone():
    def costs(distances, w):
        one = lambda d: oc.solve(cart(final={"x": d, "v": 0}, params={"w": w}), intervals=3).cost
        return jax.vmap(one)(distances)

    by_distance, by_weight = jax.jacrev(costs, (0, 1))(jnp.array([1.0, 1000.0, jnp.nan, 2.0]), 1.0)
    assert_allclose(by_distance, np.diag([12, np.nan, np.nan, 24]), rtol=1e-5)
    assert_allclose(by_weight, [6, np.nan, np.nan, 24], rtol=1e-5)
    assert np.isnan(jax.grad(lambda tf: oc.solve(regulator(tf=tf)).error)(1.0))


def test_a_guess_may_close_over_the_member():
    wells = regulator(q=0.0, initial={"x": 0}, terminal_cost=lambda t, x, p: (x["x"] ** 2 - 4) ** 2)
    end = lambda side: oc.solve(wells, guess={"x": lambda t: 2 * side * t}).x(1.0)["x"]
    assert_allclose(jax.vmap(end)(jnp.array([-1.0, 1])), [-(3.75**0.5), 3.75**0.5], rtol=1e-5)


def test_the_gradient_of_a_batch():
    total = lambda ends: oc.solve_batch(move(), final={"x": ends}).cost.sum()
    assert_allclose(jax.grad(total)(jnp.arange(1.0, 4)), [2, 4, 6], rtol=1e-6)


def test_the_gain_of_a_discrete_plant():
    problem = stepped(3)
    first = lambda x: oc.solve(problem.replace(initial=x)).u(0.0)
    assert_allclose(jax.jacfwd(first)(problem.initial), -stepped_optimum(problem)[1], atol=1e-6)


def two_legs(z):
    flow = {"controls": {"u": oc.Free()}, "running_cost": lambda t, x, u, p: u["u"] ** 2}
    slow = oc.Phase(lambda t, x, u, p: {"x": u["u"]}, initial={"x": 0}, duration=z, **flow)
    fast = oc.Phase(lambda t, x, u, p: {"x": 2 * u["u"]}, final={"x": 1}, duration=1, **flow)
    return oc.MultiPhase({"slow": slow, "fast": fast})


def decay(z):
    """One sample is fitted exactly, so that the rate is minus its logarithm."""
    rates, samples = lambda t, x, u, p: {"x": -p["k"] * x["x"]}, oc.Samples([1], {"x": z[None]})
    return oc.Problem(rates, initial={"x": 1}, tf=1, params={"k": oc.Free(1.0)}, samples=samples)


COST = lambda solution: solution.cost
GEARS = lambda z: move(lambda x, u, p: u).replace(
    dynamics=lambda t, x, u, p: {"x": jnp.where(t < z, 1.0, 2.0) * u["u"]}
)
FEATURES = {
    "phases": (two_legs, COST, lambda z: 1 / (z + 4)),
    "a break": (GEARS, COST, lambda z: 1 / (z + 4 * (1 - z))),
    "a hold": (
        lambda z: move(controls={"u": oc.Control(hold=0.25)}, final={"x": z}),
        COST,
        jnp.square,
    ),
    "a gate": (
        lambda z: move(constraints=[oc.At(z, lambda t, x, p: x["x"], lo=2)]),
        COST,
        lambda z: 4 / z + 1 / (1 - z),
    ),
    "a kink": (
        lambda z: move(final={"x": z}, running_cost=lambda t, x, u, p: abs(u["u"]) + u["u"] ** 2),
        COST,
        lambda z: z + z**2,
    ),
    "a fit": (decay, lambda solution: solution.params["k"], lambda z: -jnp.log(z)),
}


@pytest.mark.parametrize("name", FEATURES)
def test_slopes_through_each_feature(name):
    problem, read, exact = FEATURES[name]
    found = jax.value_and_grad(lambda z: read(oc.solve(problem(z))))(0.4)
    assert_allclose(found, jax.value_and_grad(exact)(0.4), rtol=2e-5)


@pytest.mark.slow
def test_another_method_finds_its_mesh_and_is_then_compiled():
    cost = lambda tf: oc.solve(regulator(tf=tf), oc.Quasilinearization()).cost
    assert_allclose(jax.grad(cost)(1.0), 0.5 / np.cosh(1) ** 2, rtol=1e-5)


def faster(problem):
    """With all rates times a parameter."""

    def dynamics(t, x, u, p):
        own = {name: p[name] for name in problem.params}
        return jax.tree.map(lambda rate: p["pace"] * rate, problem.dynamics(t, x, u, own))

    return oc.Problem(
        **problem._parts() | {"dynamics": dynamics, "params": problem.params | {"pace": 1}}
    )


# On a mesh that cannot grow, the glider's optima are not the true ones.
EXAMPLES = [name for name in oc.examples.ALL if name != "glider"]
FLAT = "quadrotor", "flying_robot"  # paths far apart have nearly the same cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", in_ci(EXAMPLES, "bryson_denham", "goddard", "moon_landing", "climb")
)
def test_slopes_match_differences_on_every_example(name):
    example = oc.examples.ALL[name]
    problem = faster(example.problem)
    first = oc.solve(problem, guess=example.guess)
    on_the_way = 0.63 * first.t0 + 0.37 * first.tf

    def outputs(z):
        solution = oc.solve(problem.replace(params={"pace": z[0]}), guess=first)
        return jnp.hstack([solution.cost, *jax.tree.leaves(solution.x(on_the_way))])

    found, expected = jax.jacfwd(outputs)(jnp.ones(1)), central_difference(outputs, [1.0], 2e-3)
    sizes = [abs(first.cost), *(np.abs(x).max() for x in jax.tree.leaves(first.x(first.t)))]
    misses = np.abs(found - expected)[:, 0] / (np.abs(expected[:, 0]) + sizes)
    # The differences have the error of each solve, over their step. A state has the root of that.
    assert misses[0] < 1e-3
    assert name in FLAT or misses.max() < 3e-2


@pytest.mark.slow
@pytest.mark.parametrize("name", in_ci(EXAMPLES, "rayleigh"))
def test_eager_slopes_match_compiled_ones_on_every_example(name):
    example = oc.examples.ALL[name]
    problem = faster(example.problem)
    first = oc.solve(problem, guess=example.guess, tol=1e-4)

    def outputs(pace):
        paced = problem.replace(params={"pace": pace})
        solution = oc.solve(paced, guess=first, intervals=len(first.t) - 1)
        on_the_way = solution.x(0.63 * first.t0 + 0.37 * first.tf)
        return jnp.hstack([solution.cost, *jax.tree.leaves(on_the_way)])

    eager, compiled = jax.jacfwd(outputs)(1.0), jax.jit(jax.jacfwd(outputs))(1.0)
    sizes = [abs(first.cost), *(np.abs(x).max() for x in jax.tree.leaves(first.x(first.t)))]
    misses = np.abs(eager - compiled) / (np.abs(compiled) + np.array(sizes))
    assert misses[0] < 1e-4
    assert misses.max() < 1e-2  # along a limit, a slope depends a little on the last barrier
