import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import cart, regulator

import optctl as oc

slow = pytest.mark.slow


@pytest.mark.parametrize("way", [{}, {"compile": True}, {"vectorise": True}], ids=str)
@pytest.mark.slow
def test_each_member_has_its_own_status(way, capsys):
    distances = np.r_[np.linspace(1, 2, 9), 1000, np.nan]
    with pytest.warns(oc.ConvergenceWarning, match="9 of 11"):
        batch = oc.solve_batch(cart(), final={"x": distances}, intervals=3, progress=True, **way)
    assert list(batch.status[-3:]) == [oc.Status.SUCCESS, oc.Status.INFEASIBLE, oc.Status.INVALID]
    assert_allclose(batch.cost[:9], 6 * distances[:9] ** 2, rtol=1e-6)
    assert_allclose(batch.x(0.5)["x"][:9], distances[:9] / 2, rtol=1e-5)
    assert batch[9].message.startswith("Relax")
    assert "11 of 11" in capsys.readouterr().out


@pytest.mark.parametrize("compile", [None, pytest.param(True, marks=slow)])
def test_a_batch_without_a_size_refines_each_member(compile):
    lengths = np.array([1.0, 30.0, 300.0])
    batch = oc.solve_batch(regulator(), tf=lengths, compile=compile)
    assert_allclose(batch.cost, np.tanh(lengths) / 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({}, "none"),
        ({"tf": [1, 2], "params": {"w": [1, 2, 3]}}, "same length"),
        ({"tf": 2.0}, "leading axis"),
        ({"params": {"z": [1, 2]}}, "'z'"),
    ],
)
def test_wrong_entries_are_named(entries, words):
    with pytest.raises(oc.ProblemError, match=words):
        oc.solve_batch(cart(), intervals=3, **entries)


def test_new_numbers_compile_nothing(compilations):
    problem = cart(running_cost=lambda t, x, u, p: p["w"] * u["a"] ** 2)
    first = oc.solve(problem, intervals=5)
    assert compilations
    compilations.clear()
    oc.solve(
        problem.replace(tf=2, params={"w": 3}, initial={"x": -1}),
        intervals=5,
        tol=1e-7,
        guess=first,
        max_steps=50,
    )
    assert not compilations


def test_refinement_compiles_the_kernel_and_nothing_else(caplog):
    problem = regulator(tf=300.0, running_cost=lambda t, x, u, p: x["x"] ** 2 + 3 * u["u"] ** 2)
    with jax.log_compiles():
        solution = oc.solve(problem)
    compiled = re.findall(r"Compiling jit\((\w+)\)", caplog.text)
    assert np.ptp(np.diff(solution.t)) > 1
    assert sorted(compiled) == ["point_kernel"]


def test_multistart_ranks_the_distinct_optima():
    """Two wells for the end, of which that at +1 is the deeper."""
    problem = regulator(
        q=0.0, initial={"x": 0}, terminal_cost=lambda t, x, p: 5 * (x["x"] ** 2 - 1) ** 2 - x["x"]
    )
    optima = oc.multistart(
        problem, [{"x": (0, end)} for end in (-1.2, -0.9, 0.9, 1.2)], intervals=2
    )
    roots = np.sort(np.roots([20, 0, -19, -1]))
    assert_allclose([each.x(1)["x"] for each in optima], roots[[2, 0]], rtol=1e-5)
    assert_allclose(oc.multistart(problem, 4, intervals=2)[0].cost, optima[0].cost, rtol=1e-6)


@pytest.mark.slow
def test_a_shrinking_horizon_stays_on_the_optimal_path():
    """The notebook on feedback closes the loop under disturbance."""
    controller = oc.RecedingHorizon(cart(), intervals=3, shrink=True)

    def control(plan, t):
        plan = jax.jit(controller.step)(plan, t, plan.x(t))
        return plan, plan.u(t)["a"]

    times = jnp.array([0.1, 0.4, 0.7])
    assert_allclose(jax.lax.scan(control, controller.start(), times)[1], 6 - 12 * times, rtol=1e-5)


def python(code, *arguments, **environment):
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(__file__).parents[1])}
    environment = os.environ | environment
    prelude = "import sys, optctl as oc, jax, numpy as np\nfrom problems import cart\n"
    command = [sys.executable, "-c", prelude + code, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def output(process):
    try:
        text = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return text.split()


SHARDED = """
w = np.arange(1.0, 9.0)
sharding = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), ("i",)), jax.P("i"))
given = jax.make_array_from_callback(w.shape, sharding, w.__getitem__)
batch = oc.solve_batch(cart(), params={"w": given}, intervals=3, devices=jax.devices())
print(jax.device_count(), np.allclose(batch.cost, 6 * w))
"""


@slow
def test_a_batch_shards_over_virtual_devices():
    assert output(python(SHARDED, JAX_NUM_CPU_DEVICES="4")) == ["4", "True"]


@slow
def test_a_solve_runs_inside_shard_map():
    code = """
cost = jax.vmap(lambda w: oc.solve(cart(params={"w": w}), intervals=3).cost)
total = lambda w: jax.lax.psum(cost(w).sum(), "i")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("i",))
sharded = jax.shard_map(total, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P())
print(jax.jit(sharded)(np.arange(1.0, 5)))
"""
    assert_allclose(float(output(python(code, JAX_NUM_CPU_DEVICES="2"))[0]), 60, rtol=1e-6)


@slow
def test_a_batch_spans_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = """
jax.distributed.initialize(
    sys.argv[1], 2, int(sys.argv[2]),
    coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate",
)
"""
    processes = [python(join + SHARDED, address, rank) for rank in range(2)]
    assert [output(process)[-2:] for process in processes] == [["2", "True"]] * 2


@slow
def test_single_precision():
    code = (
        "s = oc.solve(oc.examples.brachistochrone.problem); print(s.cost.dtype, s.success, s.cost)"
    )
    dtype, success, cost = output(python(code, JAX_ENABLE_X64="0"))
    assert (dtype, success) == ("float32", "True")
    assert_allclose(float(cost), 1.80160312, rtol=1e-3)


@slow
def test_the_persistent_cache_serves_another_process(tmp_path):
    code = """
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
oc.solve(cart(), intervals=3)
print(sum("cache_hits" in e for e in events), sum("cache_misses" in e for e in events))
"""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    (_, misses), (hits, later_misses) = (output(python(code, **cache)) for _ in range(2))
    assert int(hits) >= int(misses) > 0
    assert later_misses == "0"


def test_ctrl_c_ends_a_batch(monkeypatch):
    def interrupt(done, total):
        raise KeyboardInterrupt(done)

    monkeypatch.setattr("optctl._studies.dispatch.show_bar", interrupt)
    ends = {"x": np.linspace(1, 2, 800)}
    with pytest.raises(KeyboardInterrupt, match=r"^8$"):
        oc.solve_batch(cart(), final=ends, intervals=3, progress=True, vectorise=False)
