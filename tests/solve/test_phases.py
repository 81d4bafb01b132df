"""Phases and linked ends, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, in_ci

import optctl as oc
from benchmarks.phase_cases import CASES

slow = pytest.mark.slow


def drive(t, x, u, p):
    return {"x": u["u"]}


def effort(t, x, u, p):
    return p["w"] * u["u"] ** 2


def leg(**parts):
    return oc.Phase(drive, **{"controls": {"u": oc.Free()}, "running_cost": effort} | parts)


def geared(gear=2.0, lift=0.5, start=0.1, goal=4.0):
    """At the joint, x is multiplied and lifted."""
    jump = lambda t, x, p: {"x": p["gear"] * x["x"] + p["lift"]}
    phases = {
        "low": leg(duration=1, initial={"x": start}),
        "high": leg(tf=3, jump=jump, final={"x": goal}, params={"lift": lift}),
    }
    return oc.MultiPhase(phases, params={"gear": gear, "w": 1})


def geared_cost(gear=2.0, lift=0.5, start=0.1, goal=4.0):
    return (goal - lift - gear * start) ** 2 / (gear**2 + 2)


@pytest.fixture(scope="module")
def solved():
    return oc.solve(geared())


@pytest.mark.parametrize("name", [name for name in CASES if name != "balanced_field"])
def test_each_case_reaches_its_optimum(name):
    case = CASES[name]
    assert_allclose(oc.solve(case.problem, guess=case.guess).cost, case.cost, rtol=case.rtol)


@slow
@pytest.mark.parametrize("name", in_ci(list(CASES), "bounce", "pinene"))
def test_each_case_passes_verify_and_simulates_to_its_cost(name):
    case = CASES[name]
    solution = oc.solve(case.problem, guess=case.guess)
    assert oc.verify(case.problem, solution).ok
    costs = solution.cost, oc.simulate(case.problem, solution).cost
    assert_allclose(costs, case.cost, rtol=case.rtol)


def test_costates_and_multipliers_are_derivatives_across_a_jump(solved):
    by_start, by_lift, by_goal = jax.grad(lambda a: geared_cost(2.0, a[1], a[0], a[2]))(
        jnp.array([0.1, 0.5, 4.0])
    )
    assert_allclose(solved.cost, geared_cost(), rtol=1e-7)
    assert_allclose(solved["low"].cost + solved["high"].cost, solved.cost)
    expected = [by_start, by_start, by_lift, by_lift]
    assert_allclose(solved.costate([0, 0.999, 1, 3])["x"], expected, rtol=1e-6)
    assert_allclose(solved["low"].costate(1)["x"], by_start, rtol=1e-6)
    assert_allclose(solved["low"].multipliers["initial"]["x"], by_start, rtol=1e-6)
    assert_allclose(solved["high"].multipliers["final"]["x"], by_goal, rtol=1e-6)
    assert_allclose(solved.x(1)["x"], 2 * solved["low"].x(1)["x"] + 0.5, rtol=1e-7)


def test_a_warm_start_takes_few_steps_and_replace_reaches_into_a_phase(solved):
    changed = geared().replace(params={"gear": 2.1}, phases={"high": {"final": {"x": 4.2}}})
    again = oc.solve(changed, guess=solved)
    assert_allclose(again.cost, geared_cost(gear=2.1, goal=4.2), rtol=1e-7)
    assert again.iterations <= 3


def test_verify_sees_a_broken_joint_and_simulate_follows_the_jump(solved):
    assert oc.verify(geared(), solved).ok
    report = oc.verify(geared(lift=0.6), solved)
    assert not report.ok
    assert max(report.violations, key=report.violations.get) == "x at the joint in phase 'high'"
    run = oc.simulate(geared(), {"u": 1.0, "high": {"u": lambda t: t}})
    assert_allclose(run.x([0.5, 1, 3])["x"], [0.6, 2.7, 6.7], rtol=1e-8)
    assert_allclose([run.cost, run["low"].cost], [1 + 26 / 3, 1], rtol=1e-8)


def test_files_tables_and_plots(solved, tmp_path):
    solved.save(tmp_path / "geared.optctl")
    loaded = oc.load(tmp_path / "geared.optctl")
    assert jax.tree.structure(loaded) == jax.tree.structure(solved)
    jax.tree.map(np.testing.assert_array_equal, loaded, solved)
    table = loaded.to_pandas([0.5, 1, 2])
    assert list(table["phase"]) == ["low", "low", "high", "high"]
    assert_allclose(table["x"][[0, 2, 3]], solved.x([0.5, 1, 2])["x"])
    solved.to_csv(tmp_path / "geared.csv")
    assert (tmp_path / "geared.csv").read_text().startswith("phase,t,x,u,costate x\nlow,0")
    joints = [line for line in solved.plot()[0].lines if list(line.get_xdata()) == [1, 1]]
    assert len(joints) == 1
    assert "phase high" in repr(solved)


def test_a_stored_file_of_version_2_loads(request):
    loaded = oc.load(request.config.rootpath / "tests" / "data" / "version-2.optctl")
    assert_allclose(loaded.cost, geared_cost(), rtol=1e-7)
    assert_allclose(loaded["high"].x(3)["x"], 4)
    assert loaded["high"].params["lift"] == 0.5


def test_branches_share_the_way_to_the_fork():
    """To reach both 3 and 6, the trunk goes to 3: the mean of 0, 3 and 6."""
    phases = {
        "trunk": leg(tf=1, initial={"x": 0}),
        "near": leg(duration=1, final={"x": 3}),
        "far": leg(after="trunk", duration=1, final={"x": 6}),
    }
    solution = oc.solve(oc.MultiPhase(phases, params={"w": 1}))
    assert_allclose([solution.cost, solution["far"].x(1)["x"]], [18, 3], rtol=1e-6)
    assert_allclose(solution["trunk"].costate(1)["x"], -6, rtol=1e-6)
    with pytest.raises(ValueError, match="branch"):
        solution.x(0.5)


@pytest.mark.parametrize("seed", range(3))
def test_free_durations_share_a_fixed_time_by_the_roots_of_their_weights(seed, compilations):
    """Each leg costs w d**2 / T, in units that differ from leg to leg by up to a million."""
    random = np.random.default_rng(seed)
    steps, total = 10.0 ** random.uniform(-3, 3, 6), 10.0 ** random.uniform(-2, 3)
    roots = random.uniform(1, 3, 6)
    phases = {
        f"leg {i}": leg(
            initial={"x": 0},
            final={"x": steps[i]},
            params={"w": (roots[i] / steps[i]) ** 2},
            **({"duration": oc.Free()} if i < 5 else {"tf": total}),
        )
        for i in range(6)
    }
    solution = oc.solve(oc.MultiPhase(phases))
    assert_allclose(solution.cost, roots.sum() ** 2 / total, rtol=1e-6)
    durations = [phase.tf - phase.t0 for phase in solution.phases.values()]
    assert_allclose(durations, total * roots / roots.sum(), rtol=1e-5)
    assert len(compilations) < 12


def test_states_come_and_go_and_a_shared_parameter_is_chosen_once():
    """A budget k limits both legs, and costs k**2; the second leg starts where it likes."""
    second = oc.Phase(
        lambda t, x, u, p: {"y": p["k"] * jnp.ones(2), "z": 0.0},
        duration=2,
        jump=lambda t, x, p: {"y": jnp.array([x["x"], -x["x"]])},
        initial={"x": None, "z": oc.Free(0.0, -1, 1)},
        terminal_cost=lambda t, x, p: p["k"] ** 2 - x["y"][0] + x["z"],
    )
    first = oc.Phase(lambda t, x, u, p: {"x": p["k"]}, tf=1, initial={"x": 0})
    solution = oc.solve(oc.MultiPhase({"one": first, "two": second}, params={"k": oc.Free()}))
    assert_allclose([solution.params["k"], solution.cost], [1.5, -3.25], rtol=1e-6)
    x = solution.x([0.5, 2])
    assert_allclose(x["x"], [0.75, np.nan], rtol=1e-6)
    assert_allclose(x["y"], [[np.nan, np.nan], [3, 0]], atol=1e-6)


def test_a_gait_whose_end_is_linked_to_its_start():
    """x loses half of itself in each step, and must make it good: least at x0 = 0.8."""
    problem = oc.Problem(
        drive,
        initial={"x": oc.Free()},
        controls={"u": oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: u["u"] ** 2,
        ends_cost=lambda t0, x0, tf, xf, p: 4 * (x0["x"] - 1) ** 2,
        constraints=[oc.Ends(lambda t0, x0, tf, xf, p: xf["x"] - 2 * x0["x"], 0, 0)],
    )
    solution = oc.solve(problem)
    assert_allclose([solution.x(0)["x"], solution.cost], [0.8, 0.8], rtol=1e-6)
    assert_allclose(solution.multipliers["constraints"], [1.6], rtol=1e-6)
    assert oc.verify(problem, solution).ok
    assert_allclose(oc.simulate(problem, solution).cost, 0.8, rtol=1e-6)


def test_a_boundary_value_problem_finds_the_period_of_a_limit_cycle():
    """The radius tends to 2, and the angle turns at the rate 3."""

    def rates(t, x, u, p):
        growth = 4 - x["a"] ** 2 - x["b"] ** 2
        return {"a": growth * x["a"] - 3 * x["b"], "b": growth * x["b"] + 3 * x["a"]}

    start = {"a": oc.Free(1.5, 0.5), "b": 0}
    problem = oc.Problem(rates, initial=start, periodic=["a", "b"], tf=oc.Free(2.5, 1))
    guess = {"a": lambda t: 1.5 * np.cos(2.5 * t), "b": lambda t: 1.5 * np.sin(2.5 * t)}
    solution = oc.solve(problem, guess=guess)
    assert_allclose([solution.tf, solution.x(0)["a"]], [2 * np.pi / 3, 2], rtol=1e-5)


@pytest.mark.parametrize("epoch", [0, 1e6])
def test_a_free_start_waits_for_the_cheapest_hour_round_a_fixed_waypoint(epoch):
    """1 / (5 - t0) + 1 / (tf - 5) + 4 (tf - t0) is least half a unit to either side."""
    problem = oc.Problem(
        drive,
        initial={"x": 0},
        final={"x": 2},
        controls={"u": oc.Free()},
        t0=oc.Free(epoch + 1),
        tf=oc.Free(epoch + 7),
        running_cost=lambda t, x, u, p: u["u"] ** 2 + 4,
        constraints=[oc.At(epoch + 5, lambda t, x, p: x["x"], 1, 1)],
    )
    solution = oc.solve(problem)
    assert_allclose([solution.t0 - epoch, solution.tf - epoch, solution.cost], [4.5, 5.5, 8], 1e-6)


def test_many_waypoints_each_have_their_own_limit_and_multiplier():
    times = np.random.default_rng(0).permutation(np.linspace(0.01, 1, 100))
    at = oc.At(times=times, fn=lambda t, x, p: x["x"], lo=times**2, hi=times**2)
    problem = oc.Problem(
        drive,
        initial={"x": 0},
        controls={"u": oc.Free()},
        tf=1,
        constraints=[at],
        params={"w": 1},
        running_cost=effort,
    )
    solution = oc.solve(problem)
    assert_allclose(solution.cost, np.sum(np.diff(np.linspace(0, 1, 101) ** 2) ** 2) * 100, 1e-6)
    assert_allclose(solution.multipliers["constraints"][0], np.where(times < 1, -0.04, 3.98), 1e-4)


def test_an_infeasible_phase_is_named():
    phases = {
        "out": leg(tf=1, initial={"x": 0}, controls={"u": oc.Free(0.0, -1, 1)}),
        "back": leg(duration=1, final={"x": 5}, controls={"u": oc.Free(0.0, -1, 1)}),
    }
    with pytest.warns(oc.ConvergenceWarning, match="'x' in phase 'back'"):
        assert oc.solve(oc.MultiPhase(phases, params={"w": 1})).status == oc.Status.INFEASIBLE


def test_a_jump_that_is_not_finite_is_named():
    broken = geared().replace(phases={"high": {"jump": lambda t, x, p: {"x": jnp.log(x["x"] - 3)}}})
    with pytest.warns(oc.ConvergenceWarning, match="The jump of phase 'high' is not finite at t=1"):
        oc.solve(broken)


def test_what_cannot_take_a_part_names_what_can(solved):
    periodic = cart(periodic=["v"])
    for call in (
        lambda: oc.solve(geared(), oc.SteepestDescent()),
        lambda: oc.solve(periodic, oc.Shooting()),
        lambda: oc.conjugate_points(geared(), solved),
        lambda: oc.monte_carlo(geared(), solved),
        lambda: oc.RecedingHorizon(periodic, intervals=4),
    ):
        with pytest.raises(oc.ProblemError, match=r"oc\.\w+.*cannot take (phases|periodic)"):
            call()


@slow
def test_the_gradient_by_shared_and_own_parameters_and_ends():
    cost = lambda values: oc.solve(geared(*values), intervals=2).cost
    at = jnp.array([2.0, 0.5, 0.1, 4.0])
    assert_allclose(jax.jit(jax.grad(cost))(at), jax.grad(lambda a: geared_cost(*a))(at), rtol=1e-6)


@slow
def test_a_batch_varies_a_shared_parameter_and_an_end_of_a_phase():
    gears, goals = np.array([1.0, 2, 3]), np.array([4.0, 5, 6])
    batch = oc.solve_batch(
        geared(), params={"gear": gears}, phases={"high": {"final": {"x": goals}}}
    )
    assert_allclose(batch.cost, geared_cost(gear=gears, goal=goals), rtol=1e-6)
    assert_allclose(batch.x([0, 3])["x"], np.column_stack([[0.1] * 3, goals]), rtol=1e-6)
    assert_allclose(batch[1]["high"].x(3)["x"], batch["high"][1].x(3)["x"])
    assert len(batch.to_pandas([0.5, 2])) == 6


@slow
@pytest.mark.exhaustive
def test_the_derivative_of_a_payload_by_the_thrust_of_a_stage():
    case = CASES["delta_iii"]
    best = oc.solve(case.problem, guess=case.guess, intervals=8, tol=1e-9)

    def payload(thrust):
        problem = case.problem.replace(phases={"core": {"params": {"thrust": thrust}}})
        return oc.solve(problem, guess=best, intervals=8, tol=1e-9).cost

    difference = (payload(1083100.0 + 500) - payload(1083100.0 - 500)) / 1000
    assert_allclose(jax.grad(payload)(1083100.0), difference, rtol=1e-5)


def test_drag_does_not_inflate_the_scale_of_a_speed_that_is_guessed_to_be_zero():
    case = CASES["delta_iii"]
    solution = oc.solve(case.problem, guess=case.guess, intervals=12)
    assert_allclose(solution.cost, case.cost, rtol=1e-6)
