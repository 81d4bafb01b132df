"""NumPy serves at first, and XLA once it has compiled in the background."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import regulator

import optctl as oc
from optctl._engine.arrays import xp
from optctl._engine.packing import Packed
from optctl._host import background, tiers


@pytest.fixture(autouse=True)
def soon(no_compiling_in_the_background, monkeypatch):
    monkeypatch.setattr(tiers, "_SECONDS_TO_COMPILE", 0)


def called(fn, *args, compile=None):
    found, arrays = tiers.tiers_of(fn, *args)
    if found.is_compiled(compile):
        return "xla", found.by_xla(arrays)
    return "numpy", found.by_numpy(lambda: fn(*args), compile)


def wait():
    for thread in background._threads:
        thread.join()


def test_a_function_moves_to_xla_without_a_compilation_in_this_process(compilations):
    fn = lambda a, k: {"sum": xp.sin(a) @ a + k, "signs": a > 0}
    args, engines = (np.linspace(-1, 2, 5), np.int32(3)), []
    for _ in range(tiers._CALLS_TO_COMPILE + 1):
        engine, found = called(fn, *args)
        assert_allclose(found["sum"], fn(*args)["sum"], rtol=1e-14)
        assert list(found["signs"]) == [False, False, True, True, True]
        engines.append(engine)
        wait()
    assert engines == ["numpy"] * tiers._CALLS_TO_COMPILE + ["xla"]
    assert not compilations
    assert called(fn, *args, compile=False)[0] == "numpy"


def test_compile_overrides_the_choice():
    fn = lambda a: 2 * a
    for _ in range(2 * tiers._CALLS_TO_COMPILE):
        assert called(fn, np.ones(2), compile=False)[0] == "numpy"
        assert not background.is_busy()
    assert called(fn, np.ones(2), compile=True)[0] == "xla"


def test_what_cannot_be_compiled_aside_says_so_once_and_goes_on():
    fn = lambda a: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(a.shape, a.dtype), a)
    for _ in range(tiers._CALLS_TO_COMPILE):
        called(fn, np.ones(2))
    wait()
    with pytest.warns(UserWarning, match="compile=True") as caught:
        assert [called(fn, np.ones(2))[0] for _ in range(3)] == ["numpy"] * 3
    assert len(caught) == 1


def test_packed_arrays_keep_their_types_and_take_leading_axes():
    tree = {"a": np.eye(2), "n": np.int32(7), "key": jax.random.key(1), "b": np.arange(3.0)}
    packed = Packed.of(tree, len)
    assert len(jax.tree.leaves(packed)) == 3
    twice = jax.tree.map(lambda leaf: jax.numpy.stack([leaf, leaf]), packed).open()
    assert all((twice[name][1] == tree[name]).all() for name in tree)
    assert twice["n"].dtype == np.int32


@pytest.mark.slow
def test_a_sweep_is_compiled_aside_and_keeps_its_meshes(monkeypatch):
    problem = regulator(running_cost=lambda t, x, u, p: p["q"] * x["x"] ** 2 + u["u"] ** 2)
    solve = lambda q: oc.solve(problem.replace(params={"q": q}))
    by_numpy = [solve(q) for q in range(1, 1 + tiers._CALLS_TO_COMPILE)]
    wait()
    monkeypatch.delattr(tiers.Tiers, "by_numpy")
    for q, first in enumerate(by_numpy, 1):
        later = solve(q)
        assert_allclose(later.cost, q**0.5 * np.tanh(q**0.5), rtol=1e-6)
        assert_allclose(later.t, first.t, rtol=1e-6)
        assert later.iterations == first.iterations


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["_threads", "_children"])
def test_a_process_ends_while_it_traces_or_compiles(stage):
    code = f"""
import atexit, time
atexit.register(lambda: print(background.is_busy(), background._children[:1] and child.poll()))
import optctl as oc
from optctl._host import background, tiers
from problems import cart
tiers._SECONDS_TO_COMPILE = 0
while not background.{stage}:
    assert oc.solve(cart(), intervals=3).success
child = background.{stage}[0]
raise SystemExit(3)
"""
    tests = Path(__file__).parents[1]
    ended = subprocess.run([sys.executable, "-c", code], cwd=tests, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (3, "")
    assert ended.stdout.split() == ["False", "[]" if stage == "_threads" else "-9"]
