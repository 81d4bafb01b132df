"""Steering a solve: its time, a callback, Ctrl-C, the tolerance on the path, and what it shows."""

import io
import itertools
import sys

import jax
import numpy as np
import pytest

import optctl as oc
from benchmarks import phase_cases
from optctl._solve.watching import progress, watch

pytestmark = pytest.mark.filterwarnings("ignore::optctl.ConvergenceWarning")
SLIDE, LIMITED = oc.examples.brachistochrone, oc.examples.bryson_denham


def test_a_callback_sees_every_iterate_and_changes_nothing():
    seen = []
    watched = oc.solve(LIMITED.problem, callback=lambda it: seen.append(it) or [True])
    plain = oc.solve(LIMITED.problem)
    assert watched.success and watched.cost == plain.cost
    assert [int(it.iterations) for it in seen] == list(range(1, int(plain.iterations) + 1))
    assert all(it.status == oc.Status.RUNNING for it in seen)
    np.testing.assert_allclose(seen[-1].cost, LIMITED.cost, rtol=1e-5)


@pytest.mark.parametrize("case", [SLIDE, phase_cases.CASES["bounce"]], ids=["plain", "phases"])
def test_a_callback_ends_the_solve_on_its_iterate_from_which_it_resumes(case):
    seen = []

    def third(iterate):
        seen.append(float(iterate.cost))
        return iterate.iterations == 3

    stopped = oc.solve(case.problem, guess=case.guess, callback=third)
    assert stopped.status == oc.Status.INTERRUPTED and seen[2:] == [stopped.cost]
    np.testing.assert_allclose(oc.solve(case.problem, guess=stopped).cost, case.cost, rtol=1e-5)


@pytest.fixture
def ticking(monkeypatch):
    """A clock for the watch that gains a second each time that it is read."""
    clock = type("Clock", (), {"perf_counter": staticmethod(itertools.count().__next__)})
    monkeypatch.setattr(watch, "time", clock)


def test_out_of_time_it_returns_the_latest_iterate(ticking):
    solution = oc.solve(SLIDE.problem, max_time=2.5)
    assert solution.status == oc.Status.TIME_LIMIT and solution.iterations == 3
    assert solution.message.startswith("Raise max_time")
    np.testing.assert_allclose(solution.cost, oc.solve(SLIDE.problem, max_steps=3).cost)


def test_out_of_time_on_a_finer_mesh_it_returns_the_optimum_of_the_last(ticking, tmp_path):
    coarse = oc.solve(LIMITED.problem, intervals=32)
    solution = oc.solve(LIMITED.problem, max_time=int(coarse.iterations) + 1.5)
    assert solution.status == oc.Status.TIME_LIMIT and "optimum on its mesh" in solution.message
    np.testing.assert_allclose(solution.cost, coarse.cost)
    solution.save(tmp_path / "late.npz")
    assert oc.load(tmp_path / "late.npz").status == oc.Status.TIME_LIMIT


def test_ctrl_c_carries_the_best_answer_so_far():
    def press(iterate):
        if iterate.iterations == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        oc.solve(SLIDE.problem, callback=press)
    assert raised.value.solution.status == oc.Status.INTERRUPTED
    np.testing.assert_allclose(
        raised.value.solution.cost, oc.solve(SLIDE.problem, max_steps=4).cost
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"method": oc.SteepestDescent()}, {"compile": True}])
def test_compiled_steps_stop_too(how):
    solution = oc.solve(SLIDE.problem, callback=lambda it: it.iterations == 2, **how)
    assert solution.status == oc.Status.INTERRUPTED and np.isfinite(solution.cost)


def excess(solution):
    """Over Bryson and Denham's limit of 1/9, which is also how far the position moves."""
    return float(9 * np.max(solution.x(np.linspace(0, 1, 20_001))["x"]) - 1)


def test_path_tol_follows_tol_unless_it_is_given():
    loose = oc.solve(LIMITED.problem, tol=1e-3)
    tight = oc.solve(LIMITED.problem, tol=1e-3, path_tol=1e-7)
    assert len(loose.t) == 33 and 1e-7 < excess(loose) < 5e-3
    assert tight.success and excess(tight) < 1e-7


def test_on_a_fixed_mesh_the_message_says_if_a_limit_is_left_between_the_points():
    coarse = oc.solve(LIMITED.problem, intervals=4)
    assert coarse.success and excess(coarse) > 1e-4
    assert "leaves the limits on 'x' between its points" in coarse.message
    assert "leaves" not in oc.solve(LIMITED.problem, intervals=4, path_tol=0.1).message


def test_progress_says_why_it_refines(capsys):
    oc.solve(oc.examples.hypersensitive.problem, progress=True)
    assert "Refining the mesh, since the estimated error is" in capsys.readouterr().out


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_solve_keeps_one_line_up_to_date_in_a_terminal(monkeypatch, is_terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    oc.solve(SLIDE.problem)
    text = stream.getvalue()
    assert ("32 intervals, cost" in text) == is_terminal and "\n" not in text
    assert not text.rstrip("\r").rpartition("\r")[2].strip()


@pytest.mark.parametrize(
    "given", [{"max_time": 0}, {"max_time": np.nan}, {"path_tol": -1}, {"callback": 3}]
)
def test_bad_arguments_are_named(given):
    with pytest.raises(oc.ProblemError, match=next(iter(given))):
        oc.solve(SLIDE.problem, **given)


def test_a_time_limit_needs_an_eager_call():
    with pytest.raises(oc.ProblemError, match="max_time and callback need an eager call"):
        jax.jit(lambda: oc.solve(SLIDE.problem, intervals=8, max_time=1).cost)()
