"""What a problem keeps of the user's values, and the settings of JAX and NumPy round it."""

import copy
import dataclasses
import pickle
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import move

import optctl as oc
from optctl._nonsmooth.sharing import shared


def cost_by_end(problem, method=None):
    return lambda end: oc.solve(problem.replace(final={"x": end}), method, intervals=2).cost


def test_constants_that_print_alike_stay_apart():
    a, b = np.array([0.011, 0.014])
    with np.printoptions(precision=2):
        found = jax.jit(lambda u: shared(lambda u: a * u + b * u, u))(1.0)
    assert_allclose(found, 0.025)


def test_a_retraced_problem_reads_its_own_arrays_and_not_those_of_a_twin():
    def model(gain):
        gains = np.array([gain, 0.0])
        rate = lambda x, u, p: jnp.sum(gains * u) * jnp.where(p["on"], 1, 0.5)
        return move(rate, params={"on": True})

    @jax.jit
    def rate(problem):
        one = jnp.ones(())
        return problem._current().dynamics(one, {"x": one}, {"u": one}, problem.params)["x"]

    assert_allclose([rate(model(1.0)), rate(model(2.0))], [1, 2])


def test_later_edits_of_closed_over_arrays_change_nothing():
    gains, scalar = np.array([2.0, 0.0]), np.array(2.0)
    part = jax.jit(lambda u: jnp.sum(gains * u))
    problem = move(lambda x, u, p: part(u) * scalar)
    flagged = move(lambda x, u, p: gains[0] * u, params={"verbose": True})
    gains[0], scalar[...] = 5, 5
    assert_allclose(oc.solve(problem).cost, 1 / 16, rtol=1e-6)
    assert_allclose(oc.solve(flagged.replace(params={"verbose": False})).cost, 1 / 4, rtol=1e-6)


def test_a_new_trace_that_would_read_an_edited_value_is_refused():
    gains = [2.0]
    problem = move(lambda x, u, p: gains[0] * u if p["on"] else -gains[0] * u, params={"on": True})
    gains[0] = 5.0
    with pytest.raises(oc.ProblemError, match=r"dynamics.*closes over"):
        problem.replace(params={"on": False})


def rate(t, x, u, p):
    return {"x": p["gain"](0.5) * u["u"] + jnp.maximum(x["x"] - 5, 0)}


def effort(t, x, u, p):
    return u["u"] ** 2


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_problem_can_be_copied_and_pickled(twin):
    parts = {"controls": {"u": oc.Free(1.0)}, "params": {"gain": oc.Table([0, 1], [1, 3])}}
    problem = oc.Problem(rate, initial={"x": 0}, final={"x": 1}, tf=1, running_cost=effort, **parts)
    assert_allclose(oc.solve(twin(problem)).cost, 1 / 4, rtol=1e-6)


@pytest.mark.slow
def test_the_strict_modes_of_jax():
    table = oc.Table([0, 1, 2], [1, 3, 4])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        problem = move(lambda x, u, p: table(x) * u)
        assert jax.eval_shape(jax.grad(cost_by_end(problem)), 1.0).shape == ()


def test_a_success_holds_no_nan():
    with jax.debug_nans(True):
        solution = jax.jit(lambda each: each)(oc.solve(move()))
    assert len(solution.history["cost"]) == solution.iterations + 1


@pytest.mark.slow
def test_single_precision_is_full_on_a_gpu_and_leaves_our_constants_alone():
    methods = None, oc.SteepestDescent(), oc.Shooting(), oc.DirectSearch()
    with jax.enable_x64(False):
        solves = [jax.jit(cost_by_end(move(), method)) for method in methods]
        kept = [each.trace(1.0) for each in solves]
        text = jax.export.export(solves[0], platforms=["cuda"])(1.0).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert kept and products and all("HIGHEST" in line for line in products)
    for module in [module for name, module in sys.modules.items() if name.startswith("optctl.")]:
        for name, value in vars(module).items():
            if isinstance(value, np.ndarray) and value.dtype == np.float64:
                seen = jax.make_jaxpr(lambda value=value: jax.lax.neg(value))().consts[0]
                assert seen.dtype == np.float64, f"pass {module.__name__}.{name} through `anew`"


@pytest.mark.slow
def test_a_batch_is_sharded_while_another_mesh_is_set():
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("data",))):
        batch = oc.solve_batch(move(), final={"x": [1.0, 2.0]}, intervals=2, devices=jax.devices())
    assert_allclose(batch.cost, [1, 4], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [diffrax.Heun(), diffrax.Kvaerno3()])
def test_a_method_takes_a_wrapped_solver(inner):
    method = oc.SteepestDescent(solver=diffrax.HalfSolver(inner))
    assert jax.eval_shape(cost_by_end(move(), method), 1.0).shape == ()


def test_simulate_takes_a_solver_with_no_error_estimate():
    path = oc.simulate(move(lambda x, u, p: u - x), {"u": 1.0}, solver=diffrax.Euler(), tol=1e-7)
    assert_allclose(path.x(1.0)["x"], 1 - np.exp(-1), rtol=1e-3)


def test_a_dataclass_and_a_complex_number_are_read_and_saved(tmp_path):
    @dataclasses.dataclass
    class Motor:
        gain: float

    params = {"motor": Motor(2.0), "z": 3 + 4j}
    solution = oc.solve(move(lambda x, u, p: p["motor"].gain * abs(p["z"]) * u, params=params))
    assert_allclose(solution.cost, 0.01, rtol=1e-6)
    solution.save(tmp_path / "move.optctl")
    assert oc.load(tmp_path / "move.optctl").params == {"motor": {"gain": 2}, "z": 3 + 4j}


def test_a_mask_is_a_gap_in_samples_and_is_refused_elsewhere():
    times = np.arange(1.0, 6)
    logged = np.ma.masked_equal(np.where(times == 3, -999, np.exp(-0.3 * times)), -999)
    problem = oc.Problem(
        lambda t, x, u, p: {"c": -p["k"] * x["c"]},
        initial={"c": 1},
        tf=5,
        params={"k": oc.Free(1.0)},
        samples=oc.Samples(times, {"c": logged}, std=0.1 * logged),
    )
    assert_allclose(oc.solve(problem).params["k"], 0.3, rtol=1e-5)
    with pytest.raises(oc.ProblemError, match=r"table's values has masked"):
        oc.Table(times, logged)
    with pytest.raises(oc.ProblemError, match=r"'counts'.* has masked"):
        move(params={"counts": logged.astype(int)})


def test_a_hold_that_is_far_too_short_is_refused():
    with pytest.raises(oc.ProblemError, match=r"hold of controls\['u'\].*500,000"):
        move(controls={"u": oc.Control(hold=1e-9)})


def counter(t0, steps, dt):
    """Its control on each step is the number of that step."""
    return oc.Problem(
        oc.Discrete(lambda t, x, u, p: x + u, dt),
        initial=0.0,
        controls=oc.Free(),
        t0=t0,
        tf=t0 + steps * dt,
        params={"t0": t0},
        running_cost=lambda t, x, u, p: (u - (t - p["t0"]) / dt) ** 2,
    )


@pytest.mark.parametrize(("t0", "kind"), [(0, np.float32), (0, np.float64), (1.7e9, np.float64)])
def test_the_time_of_a_step_reads_that_step_however_it_is_rounded(t0, kind):
    solution, steps = oc.solve(counter(t0, 70, 0.1), throw=True), np.arange(70)
    for times in (t0 + 0.1 * steps, t0 + steps / 10):
        assert_allclose(solution.u(times.astype(kind)), steps, atol=1e-3)


def test_a_tick_names_the_value_that_is_not_finite():
    controller = oc.RecedingHorizon(move(params={"target": 0.0}), intervals=4)
    with pytest.raises(oc.ProblemError, match=r"params\['target'\]"):
        controller.step(None, 0.1, {"x": 0.5}, {"target": np.nan})
