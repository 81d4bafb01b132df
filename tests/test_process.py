"""What optctl does to a process: its imports, its flags, its devices and its memory."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import move

import optctl as oc
from optctl import _jax
from optctl._engine.compiling import KEPT_KERNELS


def run(code, **environment):
    tests = Path(__file__).parent
    command = [sys.executable, "-c", f"import sys; sys.path.append({str(tests)!r})\n{code}"]
    ended = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


def test_the_import_and_a_default_solve_load_no_other_method():
    run("""
import optctl as oc
assert not {"equinox", "scipy.linalg", "optctl.examples"} & set(sys.modules)
from problems import move
assert oc.solve(move()).success
others = {"diffrax", "optax", "optimistix", "scipy.optimize", "optctl.examples"}
assert not others & set(sys.modules)
""")


def test_flags_that_are_kept_in_a_file_still_apply(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=2\n")
    code = "import optctl, jax; assert len(jax.devices('cpu')) == 2"
    run(code, XLA_FLAGS=str(tmp_path / "flags"))


def test_an_option_that_xla_does_not_know_is_left_out():
    assert not _jax._is_known("xla_no_such_option", True)
    options = _jax.compiler_options(1, fuse=False)
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1) == 2


def test_no_option_for_a_cpu_reaches_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert _jax.compiler_options(1, fuse=False) == {}
    monkeypatch.setattr(_jax, "_may_have_accelerator", lambda: True)
    monkeypatch.setenv("XLA_FLAGS", "")
    _jax.configure_process()
    assert os.environ["XLA_FLAGS"] == ""


def test_a_jax_that_would_crash_on_a_sharded_batch_is_named(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.11.2")
    with pytest.raises(RuntimeError, match="JAX_USE_SHARDY_PARTITIONER=0"):
        _jax.check_sharding(2)


@pytest.mark.slow
def test_sharded_entries_bring_their_devices():
    code = """
import jax, numpy as np, optctl as oc
from problems import move
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("members",))
ends = jax.device_put(np.arange(1.0, 9.0), jax.NamedSharding(mesh, jax.P("members")))
meshes, shard_map = [], jax.shard_map
jax.shard_map = lambda fn, **options: meshes.append(options["mesh"]) or shard_map(fn, **options)
assert np.allclose(oc.solve_batch(move(), final={"x": ends}, intervals=4).cost, ends**2, 1e-5)
assert meshes[0].size == 2
"""
    run(code, XLA_FLAGS="--xla_force_host_platform_device_count=2", JAX_PLATFORMS="cpu")


@pytest.mark.slow
def test_the_threads_of_a_batch_keep_the_callers_precision():
    code = """
import jax, numpy as np, optctl as oc
from problems import move
with jax.enable_x64(True):
    ends = np.linspace(1, 2, 40) + 1e-9
    solution = oc.solve_batch(move(), final={"x": ends}, intervals=4, tol=1e-9)
    assert solution.success.all() and np.allclose(solution.cost, ends**2, 1e-9, 0)
"""
    run(code, JAX_ENABLE_X64="0")


@pytest.mark.slow
def test_a_sweep_over_models_keeps_a_bounded_number_of_programs():
    def programs_after(gains):
        for gain in gains:
            solution = oc.solve(move(lambda x, u, p, k=float(gain): k * u), intervals=2)
            assert_allclose(solution.cost, float(gain) ** -2, 1e-5)
        return len(jax.devices()[0].client.live_executables())

    full = programs_after(2 + np.arange(KEPT_KERNELS))
    assert programs_after(1000 + np.arange(20)) <= full + 2
