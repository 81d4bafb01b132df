"""A user's function, traced once.

Tracing when the problem is stated finds mistakes early, turns the arrays that a function closes
over into data that can be differentiated, and lets two functions that compute the same thing share
one compiled solver.
"""

import pickle
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from optctl import _jax
from optctl._engine.arrays import Array, is_array, is_traced, owned, real
from optctl._engine.trees import Boxed
from optctl._errors import ProblemError
from optctl._nonsmooth.graph import Graph, has_a_root, is_smooth
from optctl._nonsmooth.norms import norms, with_flat_tips
from optctl._nonsmooth.signals import Signals
from optctl._nonsmooth.sites import Roles, Sites, Values
from optctl._tracing import modes
from optctl._tracing.fingerprint import fingerprint

Signature = tuple[tuple, tuple[tuple[tuple[int, ...], np.dtype], ...]]
_EDITED = (
    "State the problem again: {label} must be traced anew, but a value that it closes over has "
    "changed since. Values in params are kept."
)


def _signature(arguments: Boxed) -> Signature:
    """JAX narrows a 64-bit array in single precision, so that is no difference."""
    return arguments.skeleton, tuple((a.shape, _jax.narrowed(a.dtype)) for a in arguments.arrays)


class _Program:
    """A jaxpr of the constants and then the arguments, which is equal to any that does the same."""

    def __init__(self, source: Callable, label: str, traced: tuple, arguments: Boxed) -> None:
        closed, self.result = traced
        self.source, self.label, self.jaxpr = source, label, _jax.with_own_arrays(closed.jaxpr)
        self.precision = real()
        self.signature, self.structure = _signature(arguments), jax.tree.structure(self.result)
        types = map(_jax.type_of, _jax.inputs_of(self.jaxpr))
        self.inputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in types]
        self.run: modes.Flat = partial(_evaluate, self.jaxpr, len(closed.consts))
        if has_a_root(self.jaxpr) and self.graph and (tips := norms(self.graph)):
            self.run = partial(with_flat_tips, self.graph, tips)
        self.one_mode, derivative = False, None
        if not modes.is_ordinary(self.jaxpr):
            try:
                derivative = modes.second_derivative(self.run, self.inputs, range(len(self.inputs)))
            except Exception:
                self.run = modes.in_every_mode(self.run, partial(modes.refusal, self.jaxpr, label))
                self.one_mode = True
        self._content = (
            fingerprint(closed, rules=derivative is None, constants=False),
            fingerprint(derivative, rules=False),
            self.structure,
        )
        self._hash = hash(self._content)
        self.checked: set[tuple[int, ...]] = set()
        self.reads: dict[str | None, list[bool]] = {}
        self.signals: dict[int, Signals | None] = {}
        self.sites: dict[tuple[bool, ...], Sites] = {}

    @cached_property
    def graph(self) -> Graph | None:
        """None if it is smooth."""
        if not is_smooth(self.jaxpr):
            return Graph(self.jaxpr)
        return graph if has_a_root(self.jaxpr) and norms(graph := Graph(self.jaxpr)) else None

    def does_the_same(self, other: "_Program") -> bool:
        """On its arrays, whatever flags and names come with them."""
        return self._hash == other._hash and self._content == other._content

    def taking(self, signature: Signature) -> "_Program":
        twin = object.__new__(_Program)
        vars(twin).update(vars(self), signature=signature)
        return twin

    def blank_arguments(self) -> tuple:
        """Like those on which it was traced."""
        skeleton, arrays = self.signature
        return Boxed([jax.numpy.zeros(*each) for each in arrays], skeleton).open()

    def __deepcopy__(self, memo: dict) -> "_Program":
        return self

    def __reduce__(self) -> tuple:
        """A jaxpr cannot be pickled, so the source is traced again."""
        args = self.blank_arguments()
        if _traced(self.source, self.label, "", args).program != self:
            raise pickle.PicklingError(_EDITED.format(label=self.label))
        return _program_of, (self.source, self.label, args)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, _Program)
            and self.signature == other.signature
            and self.does_the_same(other)
        )

    def __repr__(self) -> str:
        return getattr(self.source, "__name__", type(self.source).__name__)


def _evaluate(jaxpr: _jax.Jaxpr, constants: int, *arrays: Array) -> list[Array]:
    return _jax.evaluate_jaxpr(jaxpr, arrays[:constants], *arrays[constants:])


class Regime(eqx.Module):
    """How a function is to treat its jumps and kinks."""

    sites: Sites | None = eqx.field(static=True)
    held: Values  # the decisions that stay as they are, whatever the arguments
    widths: Array | None = None  # over which its corners are rounded
    duals: Array | None = None
    nudge: Array | float = 0.0  # of the time, to keep it on one side of a jump that is not seen

    def run(self, program: _Program, *inputs: Array) -> list[Array]:
        def flat(*arrays: Array) -> list[Array]:
            assert self.sites is not None
            return self.sites.evaluate(*jax.tree.unflatten(structure, arrays))[0]

        if not self.held and self.widths is None:
            return program.run(*inputs)
        duals = None if program.one_mode else self.duals
        leaves, structure = jax.tree.flatten((inputs, self.held, self.widths, duals))
        refusal = partial(modes.refusal, program.jaxpr, program.label)
        return (modes.in_every_mode(flat, refusal) if program.one_mode else flat)(*leaves)


class Function(eqx.Module):
    """Calls like the user's function, and is a pytree of the arrays that it closes over."""

    constants: list[Array]
    program: _Program = eqx.field(static=True)
    regime: Regime | None = None

    def __call__(self, *args: PyTree) -> PyTree:
        program, regime = self.program, self.regime
        arguments = Boxed.of(args if regime is None else (args[0] + regime.nudge, *args[1:]))
        if _signature(arguments) != program.signature:
            return program.source(*args)
        run = program.run if regime is None else partial(regime.run, program)
        return jax.tree.unflatten(program.structure, run(*self.constants, *arguments.arrays))

    def under(self, regime: Regime) -> "Function":
        return Function(self.constants, self.program, regime)

    def sites(self, is_design: tuple[bool, ...], has_breaks: bool, is_limit: bool) -> Sites | None:
        """For a function of `t` first and `p` last, with a flag for each array in `p`."""
        program, time, key = self.program, len(self.constants), (*is_design, has_breaks, is_limit)
        if program.graph is not None and key not in program.sites:
            first = len(program.inputs) - len(is_design)
            design = sum(1 << first + int(index) for index in np.flatnonzero(is_design))
            roles = Roles(has_breaks << time, (1 << first) - (2 << time), design, is_limit)
            program.sites[key] = Sites(program.graph, roles)
        return program.sites.get(key)

    def signals(self, params: int) -> Signals | None:
        """For a function of `t` first, and of this many arrays in `p` last; None if it is blunt."""
        program, time = self.program, len(self.constants)
        if params not in program.signals:
            read = _jax.inputs_read(program.jaxpr, [True] * len(program.jaxpr.outvars))
            path, found = (1 << len(program.inputs) - params) - (2 << time), None
            if read[time - len(program.inputs)]:
                found = Signals(Graph(program.jaxpr, opens_calls=True), time, path)
            program.signals[params] = found if found and found.signals else None
        return program.signals[params]

    def inputs(self, *args: object) -> list[Array]:
        """As its sites take them. Given only `(t, p)`, it leaves the path blank."""
        t, *others = Boxed.of(args).arrays
        blanks = len(self.program.inputs) - len(self.constants) - 1 - len(others)
        return [*self.constants, t, *[t] * blanks, *others]

    def takes(self, *args: object) -> bool:
        """Whether it was traced on arguments like these."""
        return _signature(Boxed.of(args)) == self.program.signature

    def check_derivatives(self, varies: Callable[[], Sequence[bool]]) -> None:
        """Raise unless it has two derivatives by the argument arrays that `varies` marks."""
        program = self.program
        if not program.one_mode:
            return
        moving = tuple(len(self.constants) + int(index) for index in np.flatnonzero(varies()))
        if moving not in program.checked:
            try:
                modes.second_derivative(program.run, program.inputs, moving)
            except ProblemError:
                raise
            except Exception as error:
                raise modes.refusal(program.jaxpr, program.label, error) from error
            program.checked.add(moving)

    def reads(self, *args: object, name: str | None = None) -> PyTree:
        """Like the arguments, with whether the result, or its entry `name`, depends on each."""
        program = self.program
        if name not in program.reads:
            paths = [path for path, _ in jax.tree.flatten_with_path(program.result)[0]]
            wanted = [name is None or path[0].key == name for path in paths]
            program.reads[name] = _jax.inputs_read(program.jaxpr, wanted)
        found, count = program.reads[name], len(Boxed.of(args).arrays)
        flags = iter(found[len(found) - count :])
        return jax.tree.map(lambda leaf: is_array(leaf) and next(flags), args)

    @property
    def result(self) -> PyTree:
        """The shapes of what it returns."""
        return self.program.result


def _as_arrays(result: PyTree) -> PyTree:
    """Read a list of numbers as one array, and every number as a float."""
    if isinstance(result, dict):
        return {name: _as_arrays(value) for name, value in result.items()}
    result = jax.numpy.asarray(result)
    if jax.numpy.iscomplexobj(result):
        raise TypeError("the result is complex; return its real and imaginary parts")
    return result.astype(float)


def trace(fn: object, label: str, call: str, *args: object) -> Function:
    """Trace `fn` on example arguments. `call` names them, as in `"(t, x, u, p)"`."""
    if isinstance(fn, Function):
        return fn if fn.takes(*args) else _retraced(fn, label, call, args)
    if not callable(fn):
        raise ProblemError(f"{label} must be a function of {call}, not {fn!r}.")
    return _traced(fn, label, call, args)


def _program_of(source: Callable, label: str, args: tuple) -> _Program:
    return _traced(source, label, "", args).program


def _retraced(fn: Function, label: str, call: str, args: tuple) -> Function:
    """On arguments of other types, with the values that it closed over when it was stated.

    Its source may have seen those change since, or be that of another problem with an equal trace.
    """
    old, new = fn.program, _traced(fn.program.source, label, call, args)
    if old.precision != real() or is_traced(new.constants):
        return new
    now = _traced(old.source, label, call, old.blank_arguments())
    if now.program != old:
        if not new.program.does_the_same(now.program):
            raise ProblemError(_EDITED.format(label=label))
        return Function(fn.constants, old.taking(new.program.signature))
    stated = list(zip(map(fingerprint, now.constants), fn.constants, strict=True))

    def as_stated(constant: Array) -> Array:
        keys = [key for key, _ in stated]
        key = fingerprint(constant)
        return stated.pop(keys.index(key))[1] if key in keys else constant

    return Function(list(map(as_stated, new.constants)), new.program)


def _traced(fn: Callable, label: str, call: str, args: tuple) -> Function:
    arguments = Boxed.of(args)

    def flat(*arrays: Array) -> PyTree:
        result = fn(*Boxed(arrays, arguments.skeleton).open())
        if result is None:
            raise TypeError("it returned None; add a return statement")
        return _as_arrays(result)

    try:
        with _jax.without_mesh(), _jax.without_variance():
            traced = jax.make_jaxpr(flat, return_shape=True)(*arguments.arrays)
    except ProblemError:
        raise
    except Exception as error:
        raise ProblemError(_explain(error, label, call, args)) from error
    return Function(list(map(owned, traced[0].consts)), _Program(fn, label, traced, arguments))


def _explain(error: Exception, label: str, call: str, args: tuple) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            f"Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum in {label}: it applies a "
            "Python `if`, `and`, `min` or `max` to a value that is not known when it is compiled."
        )
    if isinstance(
        error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError
    ):
        return (
            f"Use jax.numpy (jnp.sin, jnp.array, ...) in {label}: it passes one of its arguments "
            "to NumPy, `math`, `float` or `int`, which JAX cannot differentiate."
        )
    if isinstance(error, KeyError):
        known = zip(call.strip("()").split(", "), args, strict=False)
        names = "; ".join(f"{name} has {list(arg)}" for name, arg in known if isinstance(arg, dict))
        return f"Check the name {error} in {label}: it is not defined ({names})."
    return f"{label}, called as {call}, failed with {type(error).__name__}: {error}"
