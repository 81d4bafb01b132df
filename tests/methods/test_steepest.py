import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, central_difference, in_ci, regulator

import optctl as oc

quiet = pytest.mark.filterwarnings("ignore::optctl.ConvergenceWarning")


def test_the_linear_quadratic_closed_form_and_its_i_matrix():
    solution = oc.solve(cart(), oc.SteepestDescent(), intervals=8)
    assert_allclose(solution.cost, 6, rtol=1e-6)
    assert_allclose(solution.u(0.25)["a"], 3, rtol=1e-3)
    assert_allclose(solution.multipliers["final"]["x"], 12, rtol=1e-3)
    assert solution.influence.names == ["cost", "x", "v"]
    gramian = solution.influence.matrix[1:, 1:]
    assert_allclose(gramian / gramian[1, 1], [[1 / 3, 1 / 2], [1 / 2, 1]], rtol=1e-8)


def glide():
    return oc.Problem(
        lambda t, x, u, p: {
            "h": -1 - jnp.sin(u["a"]) * x["v"],
            "v": u["a"] - p["drag"] * x["v"] ** 2,
        },
        initial={"h": 2, "v": 1},
        controls={"a": oc.Free(0.3)},
        tf=oc.Until(lambda t, x, p: x["h"], 1.0),
        params={"drag": oc.Free(0.4, 0.1, 1)},
        running_cost=lambda t, x, u, p: u["a"] ** 2 + x["v"],
        terminal_cost=lambda t, x, p: t * x["v"],
    )


@quiet
@pytest.mark.parametrize("directions", [pytest.param("steepest", marks=pytest.mark.slow), None])
@pytest.mark.slow
def test_influence_functions_match_autodiff_and_differences_through_a_stop(directions):
    problem = glide()

    def cost(change):
        changed = problem.replace(initial={"v": 1 + change[0]}, params={"drag": 0.4 + change[1]})
        return oc.simulate(changed, {"a": lambda t: 0.3 + change[2] * t}).cost

    solution = oc.solve(
        problem, oc.SteepestDescent(directions=directions), intervals=8, max_steps=0
    )
    influence, times = solution.influence, (np.arange(4000) + 0.5) / 4000 * float(solution.tf)
    found = [
        influence.x(0)["v"],
        influence.params()["drag"],
        np.mean(influence.u(times)["a"] * times) * solution.tf,
    ]
    assert_allclose(solution.cost, cost(np.zeros(3)), rtol=1e-7)
    assert_allclose(found, jax.grad(cost)(jnp.zeros(3)), rtol=1e-5)
    assert_allclose(found, central_difference(cost, np.zeros(3), 1e-3), rtol=1e-5)


@quiet
def test_the_achieved_change_tends_to_the_predicted_one():
    misses = []
    for dP in (1e-2, 1e-3):
        history = oc.solve(
            glide(), oc.SteepestDescent(directions="steepest", dP=dP), intervals=8, max_steps=1
        ).history
        assert_allclose(history["dP"][1], dP, rtol=1e-6)
        misses.append(abs(history["achieved"][1] / history["predicted"][1] - 1))
    assert 8 < misses[0] / misses[1] < 12


@pytest.mark.slow
def test_dependent_conditions_give_a_sound_step_and_uncontrollable_ones_are_named():
    def problem(level):
        twice = oc.Terminal(lambda t, x, p: 2 * x["x"], level, level)
        return cart(constraints=[twice])

    assert_allclose(oc.solve(problem(2), oc.SteepestDescent(), intervals=8).cost, 6, rtol=1e-5)
    with pytest.warns(
        oc.ConvergenceWarning, match=r"constraints\[0\].*uncontrollable or dependent"
    ):
        assert np.isfinite(oc.solve(problem(3), oc.SteepestDescent(), intervals=8).cost)


@pytest.mark.slow
def test_a_missed_stop_is_steered_to_or_reported():
    def problem(top):
        stop = oc.Until(lambda t, x, p: x["x"] - 2, 1.0)
        return regulator(
            tf=stop,
            controls={"u": oc.Free(-0.5, -3, top)},
            running_cost=lambda t, x, u, p: 1 + u["u"] ** 2,
        )

    assert_allclose(oc.solve(problem(3), oc.SteepestDescent(), intervals=8).cost, 2, rtol=1e-5)
    with pytest.warns(oc.ConvergenceWarning, match="never reached"):
        oc.solve(problem(-0.1), oc.SteepestDescent(), intervals=8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"directions": "steepest", "weight": lambda t: 1 + t / 1000},
        {"directions": "ravine"},
        {"directions": "quasi-newton"},
        {"directions": "steepest", "sobolev": 0.05, "corrections": 2},
    ],
    ids=["weighted", "ravine", "quasi-newton", "sobolev"],
)
def test_the_options_of_the_papers_converge(options):
    valley = oc.examples.noise_valley
    solution = oc.solve(valley.problem, oc.SteepestDescent(**options), intervals=8, tol=1e-5)
    assert_allclose(solution.cost, valley.cost, rtol=1e-4)


@pytest.mark.slow
def test_stiff_dynamics_with_an_implicit_solver():
    problem = oc.Problem(
        lambda t, x, u, p: {"x": x["lag"], "lag": 1e6 * (u["u"] - x["lag"])},
        initial={"x": 1, "lag": 0},
        controls={"u": oc.Free(0.0)},
        tf=1,
        running_cost=lambda t, x, u, p: (x["x"] ** 2 + u["u"] ** 2) / 2,
    )
    solution = oc.solve(problem, oc.SteepestDescent(diffrax.Kvaerno5()), intervals=3, tol=1e-4)
    assert_allclose(solution.cost, np.tanh(1) / 2, rtol=1e-4)


@pytest.mark.slow
def test_every_kind_of_constraint_agrees_with_the_default_method_under_vmap():
    problem = cart(
        initial={"x": 0, "v": oc.Free(0.0, -0.2, 0.2)},
        final={"x": 1},
        controls={"a": oc.Free(0.0, -4, 4)},
        bounds={"v": (None, 1.4)},
        constraints=[
            oc.At(0.5, lambda t, x, p: x["x"], hi=0.45),
            oc.Terminal(lambda t, x, p: x["v"], hi=0.5),
            oc.Integral(lambda t, x, u, p: x["x"], hi=0.47),
        ],
    )
    solve = lambda w: oc.solve(
        problem.replace(params={"w": w}), oc.SteepestDescent(), intervals=12, tol=1e-5
    )
    found = jax.jit(jax.vmap(solve))(jnp.array([1.0, 3.0]))
    assert found.success.all()
    assert_allclose(found.cost, oc.solve(problem, intervals=12).cost * np.array([1, 3]), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name",
    in_ci(
        (
            "sail_flyby sail_rendezvous climb climb_to_speed climb_to_level noise_valley "
            "van_der_pol brachistochrone linear_tangent"
        ).split(),
        "sail_rendezvous",
        "van_der_pol",
    ),
)
def test_the_papers_problems_from_their_guesses(name):
    example = oc.examples.ALL[name]
    solution = oc.solve(
        example.problem, oc.SteepestDescent(), guess=example.guess, intervals=64, tol=1e-5
    )
    assert_allclose(solution.cost, example.cost, rtol=1e-3)
    violations = oc.verify(example.problem, solution).violations
    assert all(size < 1e-5 for where, size in violations.items() if where.endswith("at the end"))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_glider_gains_range():
    problem = oc.examples.glider.problem
    assert_allclose(oc.simulate(problem).cost, 40334, rtol=1e-4)
    solution = oc.solve(problem, oc.SteepestDescent(), intervals=48, tol=1e-3)
    assert oc.simulate(problem, solution).cost > 1.15 * 40334


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.optimised
def test_two_methods_agree_on_the_zoom_which_dives_first():
    zoom = oc.examples.zoom
    problem = zoom.problem
    solution = oc.solve(problem, oc.SteepestDescent(), guess=zoom.guess, intervals=48, tol=1e-5)
    assert_allclose(solution.cost, oc.solve(problem, guess=solution, intervals=48).cost, rtol=1e-3)
    path = solution.x(solution.t)
    assert path["gamma"][1] < 0
    assert solution.cost < np.max(path["h"] + path["v"] ** 2 / (2 * 32.174))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    "name", in_ci(["climb", "climb_to_speed", "climb_to_level"], "climb_to_level")
)
def test_a_climb_takes_few_steps(name):
    example, nominal = oc.examples.ALL[name], oc.examples.quasi_steady_climb()
    for guess, steps, error in ((nominal, 10, 1e-2), (example.guess, 100, 1e-3)):
        found = oc.solve(
            example.problem, oc.SteepestDescent(), guess=guess, intervals=48, max_steps=steps
        )
        assert_allclose(found.cost, example.cost, rtol=error)
        assert found.history["violation"][-1] < error


@pytest.mark.slow
@quiet
def test_the_iterates_of_the_sail_are_smooth():
    for steps in (1, 2, 3, 5, 8):
        sail = oc.examples.sail_flyby.problem
        found = oc.solve(sail, oc.SteepestDescent(), intervals=32, max_steps=steps)
        before, after = (found.u(found.t[1:-1] + side)["angle"] for side in (-1e-9, 1e-9))
        assert np.abs(after - before).max() < 0.02
