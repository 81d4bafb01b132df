import inspect
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from problems import in_ci

import optctl as oc
from optctl.__main__ import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Other notebooks, or the guides, do what these do.
_REPEATED = "4-derivatives-and-batches", "11-tuning-mpc", "12-plant", "14-heat-pump"
IN_CI = [path for path in NOTEBOOKS if path.stem not in _REPEATED]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    assert all(
        value.success.all()
        for name, value in names.items()
        if isinstance(value, oc.Solution) and page.name != "failures.md"
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", in_ci(NOTEBOOKS, *IN_CI), ids=lambda path: path.stem)
def test_every_notebook_runs_without_a_warning_and_draws(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(not path.stem.startswith("6")))
    notebook = runpy.run_path(ROOT / "notebooks" / "run.py")["executed"](path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not [output for output in outputs if "Warning" in output.get("text", "")]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert "image/png" in path.read_text()


PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in (("", oc), ("bases.", oc.bases))
    for name in module.__all__
    if name not in ("bases", "examples")
}


COMPILING = {"Shooting", "Quasilinearization", "SwitchingTimes", "Optax", "RecedingHorizon"}


def example_of(name):
    return textwrap.dedent(re.search(r"```python\n(.*?) *```", PUBLIC[name].__doc__, re.DOTALL)[1])


@pytest.mark.parametrize("name", PUBLIC)
def test_the_reference_has_every_argument_and_an_example(name):
    text, pages = PUBLIC[name].__doc__, (ROOT / "docs" / "reference").glob("*.md")
    assert any(f"::: optctl.{name}\n" in page.read_text() for page in pages)
    assert f"oc.{name}" in example_of(name)
    if "Attributes:" not in text and name not in (
        "Solution",
        "Status",
        "ProblemError",
        "ConvergenceWarning",
    ):
        arguments = inspect.signature(PUBLIC[name]).parameters
        assert [each for each in arguments if f" {each}: " not in text and each[0] != "_"] == []


@pytest.mark.slow
@pytest.mark.xdist_group("reference")
@pytest.mark.parametrize("name", in_ci(PUBLIC, *PUBLIC.keys() - COMPILING))
def test_every_example_of_the_reference_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("import jax, jax.numpy as jnp, optctl as oc\n" + example_of(name), names)
    assert all(
        value.success.all()
        for key, value in names.items()
        if isinstance(value, oc.Solution) and key != "rough"
    )


def test_the_tutorial_prints_what_it_shows(capsys):
    page = ROOT / "docs" / "tutorial.md"
    exec("\n".join(blocks(page)), {})
    shown = re.findall(r"```\n\n```text\n(.*?)```", page.read_text(), re.DOTALL)
    assert capsys.readouterr().out == "".join(shown)


def test_the_gallery_has_every_example_with_its_source():
    gallery = (ROOT / "docs" / "examples.md").read_text()
    for name, example in oc.examples.ALL.items():
        assert f"figures/{name}.png" in gallery
        assert example.source[1:] in gallery


def test_the_api_page_has_every_name_and_every_link_leads_somewhere():
    api = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in oc.__all__ if f"`{name}" not in api] == []
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", "".join(page.read_text().split("```")[::2])):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_command_prints_a_few_lines_and_the_iterations_only_when_asked(capsys, tmp_path):
    assert main(["noise_valley", "--figures", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert len(printed.splitlines()) == 6
    assert "85.4075" in printed
    assert "verified  yes" in printed
    assert str(next(tmp_path.glob("*.png"))) in printed
    assert main(["noise_valley", "--verbose", "--figures", str(tmp_path)]) == 0
    assert "optimality" in capsys.readouterr().out


@pytest.mark.slow
def test_a_wheel_solves_an_example_outside_the_checkout(tmp_path):
    run = lambda *command: subprocess.run(
        [sys.executable, *command], cwd=tmp_path, check=True, capture_output=True, text=True
    )
    run("-m", "pip", "install", "--no-deps", "--target", tmp_path, ROOT)
    assert (tmp_path / "optctl" / "py.typed").exists()
    assert str(tmp_path) in run("-c", "import optctl; print(optctl.__file__)").stdout
    assert "SUCCESS" in run("-m", "optctl", "noise_valley").stdout
