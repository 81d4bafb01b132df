"""A feedback law about a solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from optctl._analysis import second_variation
from optctl._analysis.integration import Law
from optctl._analysis.placing import check_pair, in_model
from optctl._display import Displayed
from optctl._engine.arrays import Array, as_real, to_host
from optctl._engine.compiling import compiled
from optctl._engine.trees import Variables
from optctl._errors import ProblemError
from optctl._jax import own_conventions
from optctl._model.result import PhaseResult, Result
from optctl._model.spec import Spec
from optctl._model.terms.holds import change_columns
from optctl._numerics.curve import Curve, interval_of
from optctl._problem import times
from optctl._problem.markers import Free
from optctl._problem.phases import MultiPhase
from optctl._problem.problem import Problem
from optctl._problem.stages import Stage, in_phase
from optctl._solution.solution import Solution
from optctl._solution.views import check_chain
from optctl._solve.sensitivity.gains import riccati_gains
from optctl._solve.settings import Options, refuse_branches
from optctl._solve.task import Task

_SOON = 1e-9  # of the duration
_SAME_PATH = 0.25  # of its scale: a state that moves further when solved again has left the path


class Feedback(Displayed, Law):
    """What `feedback` returns: a law that is called as `law(t, x)`.

    It gives `clip(nominal u + gain(t) @ (x - nominal x))`. Past the nominal end it holds the
    control. For a `MultiPhase`, `law[name]` is that of one phase.

    Attributes:
        nominal: The solution that it steers back to.

    Example:
        ```python
        def command(law: oc.Feedback, t, x):
            return law(t, x)
        ```
    """

    nominal: Solution
    _gains: tuple[Curve, ...]  # of each phase, flattened

    # `jit` must be able to hash the function that it is given.
    __hash__, __eq__ = object.__hash__, object.__eq__  # type: ignore[assignment]

    def _summary(self) -> dict[str, str]:
        spec = self.nominal._result.phases[0].spec
        return {"states": ", ".join(spec.states.names), "controls": ", ".join(spec.controls.names)}

    def __getitem__(self, name: str) -> "Feedback":
        own = self.nominal[name]
        return Feedback(own, (self._gains[self.nominal._result.names.index(name)],))

    @property
    def _spec(self) -> Spec:
        result = self.nominal._result
        check_chain(result.names, result.parents)
        first, *later = (phase.spec for phase in result.phases)
        if any((each.states, each.controls) != (first.states, first.controls) for each in later):
            raise ProblemError("The phases differ in their states or controls; ask law[name].")
        return first

    def gain(self, t: ArrayLike) -> Array:
        """The derivative of the flat control by the flat state: (controls, states)."""
        return _law(self, as_real(t), as_real(np.zeros(self._spec.states.size)))[0]

    def __call__(self, t: ArrayLike, x: Variables) -> Variables:
        spec = self._spec
        u = _law(self, as_real(t), as_real(spec.states.pack(x)))[1]
        return spec.controls.tree(spec.controls.unpack(u))


@compiled()
def _law(law: Feedback, t: Array, x: Array) -> tuple[Array, Array]:
    """The gain and the control."""
    if t.ndim:
        return jax.vmap(_law, (None, 0, None))(law, t, x)

    def of_phase(phase: PhaseResult, gains: Curve) -> tuple[Array, Array]:
        spec, path, size = phase.spec, phase.path, phase.spec.controls.size
        # Round-off must not put a time in the step before the one that it starts.
        inside = t + _SOON * (path.edges[-1] - path.edges[0])
        gain = gains.piece(
            interval_of(gains.edges, inside), jnp.clip(t, *path.edges[np.array([0, -1])])
        )
        gain = jnp.where(2 * t - inside > path.edges[-1], 0, gain.reshape(size, len(x)))
        u = path.u(inside)[:size] + gain @ (x - path.x(t)[: len(x)])
        return gain, jnp.clip(u, *phase.limits.along[:, spec.u][:, :size])

    phases = law.nominal._result.phases
    index = sum(t >= phase.path.edges[0] for phase in phases[1:])
    each = map(of_phase, phases, law._gains)
    return jax.tree.map(lambda *by_phase: jnp.stack(by_phase)[index], *each)


def _check_linear(stage: Stage, nominal: Result) -> None:
    model, path = in_model(stage.problem, nominal)
    spec, solved = model.spec, nominal.spec
    if (spec.states, spec.controls) != (solved.states, solved.controls):
        raise ProblemError("List the states and controls in the order in which they were solved.")
    obstacles = ["a held or rate-limited control"] * bool(change_columns(spec).any())
    if not stage.problem._extensions():
        found = second_variation.variation(model, path)
        obstacles += [text for text in found.unresolved if "singular" in text]
        if len(found.switching) == spec.m:
            obstacles += [f"the bang-bang control {name}" for name in found.switching]
    if obstacles:
        raise ProblemError(
            f"Use oc.RecedingHorizon: a linear law cannot follow {', '.join(obstacles)}."
        )


def _rest(problem: Problem | MultiPhase, stage: Stage, nominal: Result) -> Problem | MultiPhase:
    """From the start of a phase on, with all that lies before it as it was solved.

    If the phase chooses its end, its start may shift too: the end can then move while now stays.
    """
    own, t0 = nominal.parts[stage.name], nominal.parts[stage.name].t[0]
    initial = own.spec.states.unpack(own.path.x.coefficients[0, 0])
    start = Free(t0, t0, t0) if times.is_chosen(stage.problem.tf) else t0
    if isinstance(problem, Problem):
        return problem.replace(initial=initial, params=own.params.open(), t0=start)
    fixed = {name: {"params": part.params.open()} for name, part in nominal.parts.items()}
    return problem.replace(params=nominal.params.open(), phases=fixed)._from(
        stage.name, start, initial=initial
    )


@own_conventions()
def feedback(problem: Problem | MultiPhase, solution: Solution) -> Feedback:
    """The neighbouring-optimal law `(t, x) -> u` about a solution, with its `gain(t)`.

    After a small disturbance it meets the end conditions and the least cost to first order, with
    the final time chosen anew if it is free. A control on its bound stays there, and so does
    a path on an active limit. The gains come from the Riccati factors of the default method. The
    law is a pytree, for `jit` and `simulate` (McIntyre 2.4.3; Bryson and Ho, chapter 6).

    Args:
        problem: The problem as it was stated.
        solution: A solution of it.

    Example:
        ```python
        regulator = oc.Problem(
            lambda t, x, u, p: {"x": u["u"]},
            initial={"x": 1},
            controls={"u": oc.Free()},
            tf=1,
            running_cost=lambda t, x, u, p: x["x"] ** 2 + u["u"] ** 2,
        )
        law = oc.feedback(regulator, oc.solve(regulator))
        print(oc.simulate(regulator.replace(initial={"x": 1.1}), law).cost)
        ```
    """
    stages, nominal = check_pair(problem, solution, "feedback"), to_host(solution._result)
    if isinstance(problem, Problem) and problem._levels():
        raise ProblemError("Use oc.RecedingHorizon: Levels cannot answer a small disturbance.")
    if not solution.success:
        raise ProblemError(f"feedback needs a solution that converged. {solution.message}")
    if isinstance(problem, MultiPhase):
        refuse_branches(problem, "feedback", "Take the gains from jax.jacobian of oc.solve")
    problem, found = problem._current() if nominal.is_phased else stages[0].problem, []
    for stage in stages:
        own, rest = nominal.parts[stage.name], _rest(problem, stage, nominal)
        with in_phase(stage.name):
            _check_linear(stage, own)
        curves, size = riccati_gains(Task.of(rest, Options()), nominal), own.spec.states.size
        near = _SAME_PATH * own.only.scale[:size]
        if not (curves and np.all(np.abs(curves[0](own.t) - own.path.x(own.t)[:, :size]) < near)):
            raise ProblemError(
                "No neighbouring optimum exists: solved again, the path is no strict minimum. "
                "oc.verify says more."
            )
        found.append(curves[1])
    return Feedback(solution, tuple(found))
