import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optctl as oc

_ALONE = """
import json, sys
sys.modules.update(dict.fromkeys(["optctl", "equinox", "diffrax"]))
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
file = np.load(sys.argv[1])
tick = jax.jit(jax.export.deserialize(bytearray(file["tick"])).call)
plan, found = file["plan"], []
for t, x in json.loads(sys.argv[2]):
    plan, u, status = tick(plan, t, np.array(x), 2 * file["params"])
    found.append([*u.tolist(), int(status)])
print(json.dumps(found))
"""


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, pytest.param(12, marks=pytest.mark.exhaustive)])
def test_an_exported_tick_runs_without_optctl(size, tmp_path):
    problem = oc.Problem(
        lambda t, x, u, p: {"x": x["v"], "v": u["a"] - x["x"] ** 3},
        initial={"x": np.zeros(size), "v": np.zeros(size)},
        controls={"a": oc.Control(np.zeros(size), -1, 1, hold=0.5, move_cost=0.1)},
        params={"aim": 0.25, "name": "cart"},
        tf=3,
        running_cost=lambda t, x, u, p: ((x["x"] - p["aim"]) ** 2 + u["a"] ** 2).sum(),
    )
    controller, file = oc.RecedingHorizon(problem), tmp_path / "controller.npz"
    controller.export(file)
    told = [
        (0.5 * k, np.random.default_rng(k).normal(0, 0.5, 2 * size).tolist()) for k in (1, 2, 3)
    ]
    command = [sys.executable, "-c", _ALONE, file, json.dumps(told)]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    plan = controller.start()
    assert list(np.load(file)["param_names"]) == ["aim"]
    for (t, x), (*u, status) in zip(told, found, strict=True):
        plan = controller.step(
            plan, t, {"x": np.array(x[:size]), "v": np.array(x[size:])}, {"aim": 0.5}
        )
        assert status == oc.Status.SUCCESS
        assert_allclose(u, plan.u(t)["a"], atol=1e-5)


def test_what_needs_the_host_is_refused(tmp_path):
    problem = oc.Problem(lambda t, x, u, p: u, initial=0, controls=oc.Levels([0, 1], hold=1), tf=2)
    with pytest.raises(oc.ProblemError, match="needs the host"):
        oc.RecedingHorizon(problem).export(tmp_path / "controller.npz")
