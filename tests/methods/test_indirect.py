import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, epidemic, exhaustive, glide, in_ci, lopsided, regulator

import optctl as oc
from benchmarks.methods import perturbed

slow = pytest.mark.slow
BOTH = [oc.Shooting(), oc.Quasilinearization()]


def rough(problem, **options):
    with pytest.warns(oc.ConvergenceWarning):
        return oc.solve(problem, **options)


@pytest.mark.parametrize(
    "method", [oc.Shooting(segments=1), oc.Quasilinearization()], ids=["single", "linearised"]
)
def test_a_linear_quadratic_problem_takes_one_step(method):
    problem = cart(controls={"a": oc.Free(0.0)})
    solution = oc.solve(
        problem, method, guess=rough(problem, intervals=4, max_steps=0), intervals=4
    )
    assert solution.iterations == 1
    assert_allclose(
        [solution.cost, solution.costate(0)["x"], solution.u(0.25)["a"]], [6, -12, 3], rtol=1e-10
    )


@slow
@pytest.mark.parametrize(
    "name",
    in_ci(
        ["orbit_raising", "sail_rendezvous", "brachistochrone", "linear_tangent", "van_der_pol"],
        "sail_rendezvous",
    ),
)
def test_both_methods_agree_and_converge_quadratically(name):
    example = oc.examples.ALL[name]
    problem, smooth = example.problem, name != "van_der_pol"
    start = oc.solve(problem, guess=example.guess, intervals=32, tol=3e-2)
    one, other = (oc.solve(problem, method, guess=start, intervals=48) for method in BOTH)
    assert_allclose(one.cost, example.cost, rtol=example.rtol)
    assert_allclose(one.cost, other.cost, rtol=1e-8 if smooth else 1e-5)
    for solution in (one, other) if smooth else ():
        residuals = solution.history["violation"]
        assert all(
            after < max(100 * before**2, 1e-10) for before, after in itertools.pairwise(residuals)
        )
        if name != "orbit_raising":
            hamiltonian = solution.hamiltonian(solution.t)
            assert np.ptp(hamiltonian) < 1e-8 * np.abs(hamiltonian).max()


@slow
@pytest.mark.parametrize(
    "method", [exhaustive(oc.SwitchingTimes()), *BOTH], ids=["direct", "shooting", "linearised"]
)
@pytest.mark.xdist_group("rocket")
def test_the_rockets_switching_times(method):
    solution = oc.solve(oc.examples.rocket.problem, method, intervals=32)
    found = [*solution.switches, solution.tf, solution.cost]
    assert_allclose(found, [0.550996272, 1.527460677, 1.730005911, 0.497638996], atol=1e-7)


@slow
@pytest.mark.parametrize(
    ("name", "switches"),
    [("robot_arm", 5), exhaustive("moon_landing", 1), exhaustive("overshoot", 1)],
)
def test_switching_times_are_read_off_the_guess(name, switches):
    example = oc.examples.ALL[name]
    solution = oc.solve(example.problem, oc.SwitchingTimes())
    assert_allclose(solution.cost, example.cost, rtol=example.rtol)
    assert len(solution.switches) == switches
    if name == "overshoot":
        assert_allclose(solution.switches, [2 + 3**0.5], atol=1e-7)


@slow
def test_steepest_descent_corrects_a_switching_time():
    solution = oc.solve(
        oc.examples.overshoot.problem, oc.SwitchingTimes(oc.SteepestDescent()), intervals=12
    )
    assert_allclose(solution.switches, [2 + 3**0.5], atol=1e-5)


@slow
@pytest.mark.parametrize(
    ("name", "method", "words"),
    [
        ("singular_arc", oc.SwitchingTimes(), "'u' has a singular arc"),
        ("bryson_denham", oc.Shooting(), "limit on 'x' is active"),
    ],
)
def test_what_they_cannot_solve_is_refused_by_name(name, method, words):
    with pytest.warns(oc.ConvergenceWarning, match=f"Use oc.InteriorPoint.*{words}"):
        assert not oc.solve(oc.examples.ALL[name].problem, method, intervals=32).success


@slow
@pytest.mark.parametrize(
    ("make", "method"),
    [
        (glide, oc.Shooting()),
        (epidemic, oc.Quasilinearization()),
        (epidemic, oc.SwitchingTimes()),
        exhaustive(glide, oc.Quasilinearization()),
        exhaustive(epidemic, oc.Shooting()),
    ],
)
def test_they_converge_from_the_default_methods_answer(make, method):
    problem = make()
    start = oc.solve(problem)
    assert_allclose(oc.solve(problem, method, guess=start).cost, start.cost, rtol=1e-6)


@slow
@pytest.mark.parametrize("method", BOTH)
def test_very_unstable_costates_get_shorter_segments(method):
    example = oc.examples.hang_glider
    solution = oc.solve(example.problem, method, guess=example.guess)
    assert_allclose(solution.cost, example.cost, rtol=example.rtol)


@slow
@pytest.mark.parametrize("method", [oc.SwitchingTimes(), oc.Shooting()])
def test_a_bang_bang_control_that_enters_quadratically(method):
    """It pushes by 1.3 and brakes by 0.7, and the two changes of speed cancel."""
    solution, tf = oc.solve(lopsided(0.3), method), (2 / 1.3 + 2 / 0.7) ** 0.5
    assert_allclose([solution.tf, *solution.switches], [tf, 0.35 * tf], rtol=1e-8)


@slow
def test_a_jump_to_an_inner_level_is_named():
    with pytest.warns(oc.ConvergenceWarning, match="Shooting cannot handle the jump of 'u'"):
        oc.solve(lopsided(0.8), oc.Shooting())


@slow
@pytest.mark.parametrize("method", BOTH)
def test_they_converge_from_a_tenth_off_the_optimum(method):
    problem = oc.examples.sail_rendezvous.problem
    best = oc.solve(problem, intervals=16)
    for seed in range(10):
        solution = oc.solve(problem, method, guess=perturbed(best, 0.1, seed), intervals=16)
        assert_allclose(solution.cost, best.cost, rtol=1e-3)


def test_an_inner_constraint_is_refused():
    with pytest.raises(oc.ProblemError, match="InteriorPoint"):
        oc.solve(cart(constraints=[oc.At(0.5, lambda t, x, p: x["x"], hi=1)]), oc.Shooting())


@pytest.mark.parametrize(
    ("length", "expected"), [(3.0, []), (4.0, [4 - np.pi]), (7.0, [7 - 2 * np.pi, 7 - np.pi])]
)
def test_conjugate_points_lie_pi_apart(length, expected):
    problem = regulator(q=-1.0, tf=length, final={"x": 0})
    solution = oc.solve(problem, oc.Shooting(), intervals=16)
    assert_allclose(oc.conjugate_points(problem, solution), expected, atol=1e-5)
    report = oc.verify(problem, solution)
    assert report.ok
    assert report.legendre_clebsch
    assert report.minimum == (not expected)
    assert ("only stationary" in str(report)) == bool(expected)


def test_the_gains_are_the_riccati_solution():
    problem = regulator(tf=2.0)
    law, times = oc.feedback(problem, oc.solve(problem, intervals=16)), np.linspace(0, 2, 9)
    assert_allclose(law.gain(times)[:, 0, 0], -np.tanh(2 - times), atol=1e-7)
    assert_allclose(jax.jit(law)(0.5, {"x": 3.0})["u"], -3 * np.tanh(1.5), rtol=1e-4)


@slow
@pytest.mark.parametrize("name", in_ci(["sail_flyby", "van_der_pol", "cart_pole"], "sail_flyby"))
def test_under_feedback_the_errors_fall_with_the_square_of_a_disturbance(name):
    example, errors = oc.examples.ALL[name], []
    problem, state = example.problem, next(iter(example.problem.initial))
    nominal = oc.solve(problem, guess=example.guess, tol=1e-8)
    law = oc.feedback(problem, nominal)
    for size in (2e-2, 1e-2):
        disturbed = problem.replace(initial={state: problem.initial[state] + size})
        looped, best = oc.simulate(disturbed, law), oc.solve(disturbed, guess=nominal)
        miss = sum(abs(looped.x(looped.tf)[key] - value) for key, value in problem.final.items())
        errors.append(np.array([abs(looped.cost / best.cost - 1), miss]))
    assert np.all(errors[1] < errors[0] / 3.5 + 2e-6)
    assert errors[0].max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [oc.Quasilinearization(), oc.Shooting()])
def test_a_control_that_stops_acting_at_a_free_end_does_not_flip_there(method):
    """The sail's angle tends to zero, and at the end itself any angle is as good."""
    sail = oc.examples.sail_flyby
    solution = oc.solve(sail.problem, method, guess=sail.guess, throw=True)
    assert_allclose(solution.cost, sail.cost, rtol=1e-5)
    assert abs(solution.u(solution.tf)["angle"]) < 1e-3
