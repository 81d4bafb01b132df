"""A trace as one flat list of steps, in which every jump and kink is a step of its own.

Calls, branches and short loops are opened where they hold one. A long loop, a `while_loop` and a
function with a derivative of its own stay closed, so that what they hold is not seen.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from optctl import _jax
from optctl._engine.arrays import Array, only_where
from optctl._nonsmooth.primitives import CALLS, is_smooth_call
from optctl._nonsmooth.rules import Rule, is_suspect, rule_of, suspected_jumps, suspicion

_LONGEST_LOOP, _LONGEST_FOLD = 64, 16  # each turn is traced and compiled by itself
_RAMP = {"jit", "max", "min"}  # all that `relu` and `relu6` hold, under a derivative of their own
_ROOTS = {"sqrt", "pow"}
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
_ALIASES = {"abs": "abs", "clamp": "clip"}


@dataclass(frozen=True, eq=False)
class Step:
    primitive: str
    apply: Callable[..., list[Array]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    rule: Rule | None
    written: _jax.Equation  # the user's own call that it is part of
    equation: _jax.Equation | None = None

    @property
    def params(self) -> dict:
        return self.equation.params if self.equation else {}

    @property
    def has_effects(self) -> bool:
        return bool(self.equation and self.equation.effects)

    @property
    def is_opaque(self) -> bool:
        """Whether it may hold a jump that is not seen."""
        if self.rule or not self.equation or is_smooth_call(self.equation):
            return False
        return is_suspect(self.equation) or bool(_inner(self.equation))


def _inner(equation: _jax.Equation) -> list[tuple[_jax.Jaxpr, Sequence]]:
    found = (_jax.opened(value) for value in jax.tree.leaves(list(equation.params.values())))
    return [each for each in found if each]


def _called(inner: tuple[_jax.Jaxpr, Sequence], *values: Array) -> list[Array]:
    return _jax.evaluate_jaxpr(*inner, *values)


def _unrolled(equation: _jax.Equation, *values: Array) -> list[Array]:
    (body,), length = _inner(equation), equation.params["length"]
    ranks = lambda variables: [variable.aval.ndim for variable in variables]
    inner = ranks(body[0].invars)[len(body[0].invars) - len(values) :]
    fixed = sum(np.equal(ranks(equation.invars), inner))
    carried = sum(np.equal(ranks(equation.outvars), ranks(body[0].outvars)))
    carry, rows = list(values[fixed - carried : fixed]), {}
    for turn in range(length)[:: -1 if equation.params["reverse"] else 1]:
        sliced = [value[turn] for value in values[fixed:]]
        found = _called(body, *values[: fixed - carried], *carry, *sliced)
        carry, rows[turn] = found[:carried], found[carried:]
    return carry + [jnp.stack(each) for each in zip(*map(rows.get, range(length)), strict=True)]


def _every_branch(equation: _jax.Equation, index: Array, *values: Array) -> list[Array]:
    results = [
        only_where(index == number, partial(_called, branch), *values)
        for number, branch in enumerate(_inner(equation))
    ]
    return [lax.select_n(index, *each) for each in zip(*results, strict=True)]


def _folded(equation: _jax.Equation, values: Array) -> list[Array]:
    axes, pair = equation.params["axes"], getattr(lax, equation.primitive.name[-3:])
    leading = jnp.moveaxis(values, axes, range(len(axes)))
    return [reduce(pair, leading.reshape(-1, *leading.shape[len(axes) :]))]


def _spelt_out(equation: _jax.Equation, opens_calls: bool) -> Callable[..., list[Array]] | None:
    """The same in plainer primitives, if that brings a jump or a kink into the open."""
    name, params = equation.primitive.name, equation.params
    aval = equation.invars[0].aval if equation.invars else None
    if isinstance(aval, jax.core.ShapedArray) and jnp.issubdtype(aval.dtype, jnp.floating):
        if name == "abs":
            return lambda value: [lax.max(value, -value)]
        if name == "clamp":
            return lambda lo, value, hi: [lax.min(lax.max(value, lo), hi)]
        if name in ("reduce_max", "reduce_min"):
            count = np.prod([aval.shape[axis] for axis in params["axes"]])
            return partial(_folded, equation) if 0 < count <= _LONGEST_FOLD else None
    if _jax.library_name(equation) == "hypot":
        return lambda one, other: [jnp.sqrt(one**2 + other**2)]
    inner = _inner(equation)
    if rule_of(equation) or is_smooth_call(equation) or not inner:
        return None
    if opens_calls and (name in CALLS or name in _WITH_RULES):
        return partial(_called, inner[0])
    names = {step.primitive.name for jaxpr, _ in inner for step in _jax.equations(jaxpr)}
    # A selection is opened too, since it may join two pieces in a kink; and a root may be a norm.
    if not names & {"select_n", *_ROOTS} and all(is_smooth(jaxpr) for jaxpr, _ in inner):
        return None
    if name in CALLS or (name == "custom_jvp_call" and names <= _RAMP):
        return partial(_called, inner[0])
    if name == "scan" and 0 < params["length"] <= _LONGEST_LOOP:
        return partial(_unrolled, equation)
    is_branch = name == "cond" and not params.get("branches_platforms")
    return partial(_every_branch, equation) if is_branch else None


def has_a_root(jaxpr: _jax.Jaxpr) -> bool:
    return any(equation.primitive.name in _ROOTS for equation in _jax.equations(jaxpr))


def is_smooth(jaxpr: _jax.Jaxpr) -> bool:
    def hides_one(equation: _jax.Equation) -> bool:
        if is_smooth_call(equation):
            return False
        if suspected_jumps(equation):
            return True
        if rule_of(equation) or equation.primitive.name in (*_ALIASES, "reduce_max", "reduce_min"):
            return True
        return not all(is_smooth(inner) for inner, _ in _inner(equation))

    return not any(map(hides_one, jaxpr.eqns))


def _applied(equation: _jax.Equation, refs: list[int], *values: Array) -> list[Array]:
    """With the mutable arrays after the results. A step with neither still gives something."""
    return [*_jax.applied(equation, *values), *(values[k] for k in refs)] or [jnp.zeros(())]


def _key(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


class Graph:
    """Values are numbered, and the inputs come first. Steps that do the same are one step.

    A step that uses a mutable array hands it on as a new value, which keeps such steps in order.
    With `opens_calls`, smooth calls are opened too, and lose any derivative of their own. With
    `as_written`, only `jit` is opened, and no jump is sought.
    """

    def __init__(
        self, jaxpr: _jax.Jaxpr, opens_calls: bool = False, as_written: bool = False
    ) -> None:
        self._opens_calls, self._as_written = opens_calls, as_written
        self.has_unseen_jumps = False  # whether it has any that only `opens_calls` shows
        self._successors: dict[int, int] = {}
        variables = [*jaxpr.constvars, *jaxpr.invars]
        self.steps: list[Step] = []
        self.constants: dict[int, Array] = {}
        self.shapes: list[tuple[int, ...]] = [variable.aval.shape for variable in variables]  # type: ignore[attr-defined]
        self.reads = [1 << index for index in range(len(variables))]  # the inputs, as bits
        self._known: dict[Hashable, tuple[int, ...]] = {}
        self.outputs = self._add(jaxpr, range(len(variables)), None)
        effects = [value for step in self.steps if step.has_effects for value in step.outputs]
        self.steps = self.needed_for([*self.outputs, *effects])

    def _new(self, shape: tuple[int, ...], reads: int) -> int:
        self.shapes.append(shape)
        self.reads.append(reads)
        return len(self.reads) - 1

    def _constant(self, value: Array, key: Hashable) -> int:
        if key not in self._known:
            self._known[key] = (self._new(np.shape(value), 0),)
            self.constants[self._known[key][0]] = value
        return self._known[key][0]

    def _latest(self, value: int) -> int:
        while value in self._successors:
            value = self._successors[value]
        return value

    def _add(
        self, jaxpr: _jax.Jaxpr, inputs: Iterable[int], written: _jax.Equation | None
    ) -> list[int]:
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def number(atom: object) -> int:
            if not isinstance(atom, _jax.Literal):
                return numbers[atom]  # type: ignore[index]
            return self._constant(atom.val, (atom.aval, np.asarray(atom.val).tobytes()))

        for equation in jaxpr.eqns:
            given = tuple(self._latest(number(atom)) for atom in equation.invars)
            found = self._step(equation, given, written or equation)
            numbers.update(zip(equation.outvars, found, strict=True))
        return list(map(number, jaxpr.outvars))

    def _opened(
        self, jaxpr: _jax.Jaxpr, given: Sequence, inputs: Iterable[int], written: _jax.Equation
    ) -> list[int]:
        return self._add(jaxpr, [*(self._constant(c, id(c)) for c in given), *inputs], written)

    def _step(
        self, equation: _jax.Equation, inputs: tuple[int, ...], written: _jax.Equation
    ) -> Sequence[int]:
        name, seeks = equation.primitive.name, not self._as_written
        if name == "jit" and not seeks:
            return self._opened(*_inner(equation)[0], inputs, written)
        if seeks and (plainer := _spelt_out(equation, self._opens_calls)):
            if equation.primitive.name in _WITH_RULES and not _spelt_out(equation, False):
                self.has_unseen_jumps |= not is_smooth(_inner(equation)[0][0])
            with jax.core.eval_context():
                closed = jax.make_jaxpr(plainer)(*(atom.aval for atom in equation.invars))
            return self._opened(closed.jaxpr, closed.consts, inputs, written)
        rule = rule_of(equation) if seeks else None
        key = name, inputs, tuple(map(_key, equation.params.items()))
        refs = [k for k, atom in enumerate(equation.invars) if _jax.is_ref(atom)]
        is_alone = equation.effects or any(map(_jax.is_ref, equation.outvars))
        if key in self._known and not is_alone:
            return self._known[key]
        reads = reduce(or_, (self.reads[index] for index in inputs), 0)
        outputs = [self._new(getattr(v.aval, "shape", ()), reads) for v in equation.outvars]
        handed = [self._new((), reads) for _ in range(len(refs) or not outputs)]
        self._successors |= dict(zip((inputs[k] for k in refs), handed, strict=False))
        if rule and written.primitive.name in _ALIASES:
            rule = rule._replace(name=_ALIASES[written.primitive.name])
        apply = partial(_applied, equation, refs)
        self.steps.append(Step(name, apply, inputs, (*outputs, *handed), rule, written, equation))
        for k in suspected_jumps(equation) if seeks else ():
            decided = (self._new(self.shapes[outputs[k]], reads),)
            self.steps.append(
                Step(name, lambda value: [value], (outputs[k],), decided, suspicion(name), written)
            )
            outputs[k] = decided[0]
        self._known[key] = tuple(outputs)
        return outputs

    def needed_for(
        self, wanted: Iterable[int], passes: Callable[[Step], bool] = lambda _: True
    ) -> list[Step]:
        """The steps that lead to these values, through those steps that pass."""
        needed, found = set(wanted), []
        for step in reversed(self.steps):
            if needed.intersection(step.outputs) and passes(step):
                needed.update(step.inputs)
                found.append(step)
        return found[::-1]

    def run(
        self,
        steps: Iterable[Step],
        inputs: Sequence[Array],
        change: Callable[[Step, dict[int, Array]], Array | None] = lambda *_: None,
    ) -> dict[int, Array]:
        """All values. `change(step, values)` may give another first result for a step."""
        values = self.constants | dict(enumerate(inputs))
        for step in steps:
            found = step.apply(*(values[index] for index in step.inputs))
            values.update(zip(step.outputs, found, strict=True))
            if (changed := change(step, values)) is not None:
                values[step.outputs[0]] = changed.astype(found[0].dtype)
        return values
