import csv
import json
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import cart

import optctl as oc

VERSION_1 = Path(__file__).parents[1] / "data" / "version-1.optctl"


@pytest.fixture(scope="module")
def solution():
    return oc.solve(cart(controls={"a": oc.Free(0.0, -5, 5)}), intervals=8)


def test_a_saved_solution_is_whole(solution, tmp_path):
    solution.save(tmp_path / "cart")
    loaded = oc.load(tmp_path / "cart")
    assert (repr(loaded), loaded.params) == (repr(solution), solution.params)
    assert loaded.to_pandas().equals(solution.to_pandas())
    assert_array_equal(loaded.history["cost"], solution.history["cost"])
    assert loaded.multipliers["final"] == solution.multipliers["final"]
    assert [path.name for path in tmp_path.iterdir()] == ["cart"]


def test_parameters_with_any_keys_are_saved(tmp_path):
    params = {"gain": {(0, 1): 1.0, (1, 0): 2.0}, "by_stage": {np.int64(3): 0.5}, "w": 1.0}
    oc.solve(cart(params=params), intervals=2).save(tmp_path / "cart")
    assert oc.load(tmp_path / "cart").params == params


def test_a_file_of_version_1_evaluates_plots_and_starts_a_solve():
    loaded = oc.load(VERSION_1)
    assert_allclose(
        [loaded.cost, loaded.x(0.5)["x"], loaded.u(0.25)["a"], loaded.costate(0)["x"]],
        [6, 0.5, 3, -12],
        rtol=1e-5,
    )
    assert len(loaded.plot()) == 5
    assert oc.solve(cart(), guess=loaded, intervals=8).iterations <= 2


def test_a_failed_save_leaves_the_old_file(solution, tmp_path, monkeypatch):
    (tmp_path / "cart").write_text("old")
    monkeypatch.setattr(np, "save", lambda *args, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solution.save(tmp_path / "cart")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("seed", range(30))
def test_a_damaged_file_is_refused_or_unharmed(seed, tmp_path):
    data, random = bytearray(VERSION_1.read_bytes()), np.random.default_rng(seed)
    place = random.integers(len(data))
    data[place] ^= 0xFF
    (tmp_path / "file").write_bytes(data[:place] if seed % 3 == 0 else data)
    try:
        loaded = oc.load(tmp_path / "file")
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert loaded.to_pandas().equals(oc.load(VERSION_1).to_pandas())


def test_a_newer_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "file", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "optctl solution", "version": 5}))
    with pytest.raises(ValueError, match="Upgrade optctl"):
        oc.load(tmp_path / "file")


def test_names_stay_text_in_a_spreadsheet_a_page_and_a_plot(tmp_path):
    state, control = "=1+1", "<b>$^$"
    problem = oc.Problem(
        lambda t, x, u, p: {state: u[control]},
        initial={state: 0},
        final={state: 1},
        controls={control: oc.Free()},
        tf=1,
        running_cost=lambda t, x, u, p: u[control] ** 2,
    )
    solution = oc.solve(problem, intervals=2)
    solution.to_csv(tmp_path / "out.csv")
    header, _, middle, _ = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header[:3] == ["t", "'=1+1", control]
    assert_allclose(list(map(float, middle)), [0.5, 0.5, 1, -2], rtol=1e-5)
    for shown in (problem, solution):
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    solution.plot()[0].figure.savefig(tmp_path / "out.png")


def test_plots_take_and_return_axes_and_show_active_bounds(solution):
    axes = plt.subplots(5)[1]
    assert list(solution.plot(axes)) == list(axes)
    assert [ax.get_ylabel() for ax in axes] == ["x", "v", "a", "costate of x", "costate of v"]
    assert (len(axes[2].lines), len(axes[2].collections)) == (3, 2)
    assert solution.plot_phase("x", "v").get_xlabel() == "x"
    assert len(solution.plot_convergence().lines[0].get_xdata()) == solution.iterations + 1
    assert len(oc.plot_iterates(cart(), "a", steps=(0, 1, 2), intervals=8).lines) == 3
    with pytest.raises(ValueError, match="needs 5 axes"):
        solution.plot(axes[0])
