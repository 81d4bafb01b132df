import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import cart, regulator

import optctl as oc
from benchmarks.outside_cases import CASES, CURVED


def failing(problem, *args, **options):
    with pytest.warns(oc.ConvergenceWarning):
        solution = oc.solve(problem, *args, **options)
    assert not solution.success
    return solution


def test_an_infeasible_problem_names_the_limits_and_the_other_starts():
    solution = failing(cart(controls={"a": oc.Free(0.0, -1, 1)}))
    assert solution.status == oc.Status.INFEASIBLE
    assert solution.iterations < 80
    assert "'x'" in solution.message
    assert "other starts" in solution.message


def test_a_problem_that_is_infeasible_only_near_its_guess_is_solved():
    solution = oc.solve(oc.examples.overshoot.problem, intervals=24)
    assert abs(solution.cost / oc.examples.overshoot.cost - 1) < 1e-3


def test_an_unbounded_problem_and_a_saddle():
    long = regulator(q=-1.0, tf=4.0, final={"x": 0})
    assert failing(long, intervals=8).status == oc.Status.UNBOUNDED
    assert failing(long.replace(initial={"x": 0}), intervals=8).status == oc.Status.NOT_A_MINIMUM


def test_the_step_limit_returns_the_last_iterate_or_raises():
    solution = failing(cart(), max_steps=1)
    assert (solution.status, solution.iterations) == (oc.Status.STEP_LIMIT, 1)
    assert solution.message.startswith("Raise max_steps")
    with pytest.raises(oc.SolveError) as raised:
        oc.solve(cart(), max_steps=1, throw=True)
    assert raised.value.solution.cost == solution.cost


def test_a_guess_outside_its_bounds_is_moved_and_reported():
    with pytest.warns(UserWarning, match="'a' was moved inside"):
        assert oc.solve(cart(), guess={"a": 500}).success


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda t, x, u, p: jnp.log(x["x"] - 5), "In running_cost, the value is NaN at t=.*x=1"),
        (lambda t, x, u, p: jnp.sqrt(0 * x["x"]) + u["u"] ** 2, "the derivative by 'x'"),
    ],
)
def test_a_value_that_is_not_finite_is_traced_to_its_source(cost, words):
    with pytest.warns(oc.ConvergenceWarning, match=words):
        assert oc.solve(regulator(running_cost=cost), intervals=4).status == oc.Status.NOT_FINITE


def test_a_path_that_comes_to_rest_on_a_kink_is_no_failure():
    """The state is (1 - t / 2)**2 until it reaches zero."""
    problem = regulator(tf=3.0, running_cost=lambda t, x, u, p: jnp.abs(x["x"]) + u["u"] ** 2)
    assert abs(oc.solve(problem).cost - 4 / 3) < 4e-6 / 3


def test_the_mesh_limit_is_no_success():
    class Coarse(oc.InteriorPoint):
        meshes = (4, 4)

    solution = failing(regulator(tf=30.0), Coarse(), tol=1e-9)
    assert solution.status == oc.Status.MESH_LIMIT
    assert solution.message.startswith("Loosen tol")
    assert "against a tolerance of 1.0e-09" in solution.message
    assert "kink" not in solution.message


@pytest.mark.slow
def test_traced_numbers_that_cannot_be_right_give_a_status():
    status = jax.jit(
        lambda tf, lo: oc.solve(cart(tf=tf, bounds={"x": (lo, None)}), intervals=4).status
    )
    found = [status(*pair) for pair in ((1.0, -1.0), (-1.0, -1.0), (1.0, 0.5), (1.0, np.nan))]
    assert found == [oc.Status.SUCCESS, *[oc.Status.INVALID] * 3]


def test_ctrl_c_ends_a_long_solve(capsys):
    problem, method = regulator(), oc.SteepestDescent(directions="steepest", dP=1e-3)
    failing(problem, method, intervals=8, max_steps=2, progress=True)
    assert len(capsys.readouterr().out.splitlines()) == 5

    class Interrupting:
        def write(self, text):
            if text.lstrip().startswith("1 "):
                raise KeyboardInterrupt

        def flush(self):
            pass

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("sys.stdout", Interrupting())
        oc.solve(problem, method, intervals=8, progress=True)


def unbounded_soaring():
    case = CASES["soaring"]
    return case.problem.replace(params={"shear": oc.Free(0.08)}), {"guess": CURVED["soaring"]}


FAILURES = {
    "infeasible": lambda: (cart(controls={"a": oc.Free(0.0, -1, 1)}), {}),
    "unbounded": lambda: (regulator(q=-1.0, tf=4.0, final={"x": 0}), {}),
    "not finite": lambda: (regulator(running_cost=lambda t, x, u, p: jnp.log(x["x"] - 5)), {}),
    "guess": lambda: (cart(), {"max_steps": 0}),
    "soaring": unbounded_soaring,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAILURES)
def test_nothing_that_reads_a_failed_solution_raises(name, tmp_path):
    problem, options = FAILURES[name]()
    with warnings.catch_warnings(action="ignore"):
        solution = oc.solve(problem, intervals=32, **options)
        report = oc.verify(problem, solution)
        assert str(report)
        assert not (solution.success and report.ok)
        oc.simulate(problem, solution)
        oc.conjugate_points(problem, solution)
        solution.plot()
        solution.plot_convergence()
        solution.save(tmp_path / "failed")
        assert len(solution.to_pandas())
        assert repr((solution.multipliers, solution.switches, solution.scales))
    assert oc.load(tmp_path / "failed").message == solution.message
