"""Every use of JAX's internals and of XLA's options, so that a new JAX can break only this file."""

import contextlib
import copy
import functools
import itertools
import os
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax._src.config import _check_vma
from jax.extend import backend, core, source_info_util
from jax.interpreters import ad, partial_eval

T = TypeVar("T")
U = TypeVar("U")
Jaxpr: TypeAlias = core.Jaxpr
Equation: TypeAlias = core.JaxprEqn
Literal: TypeAlias = core.Literal
Variable: TypeAlias = core.Var
Tracer = jax.core.Tracer
evaluate_jaxpr, trace_state = jax.core.eval_jaxpr, core.get_opaque_trace_state

with jax.core.eval_context():
    _EAGER = trace_state()


def is_eager() -> bool:
    """Whether no JAX transformation is in progress."""
    return trace_state() == _EAGER


def opened(value: object) -> tuple[Jaxpr, Sequence[object]] | None:
    """The jaxpr and the constants of a jaxpr, closed or not. From JAX 0.11 those are one class."""
    inner = getattr(value, "jaxpr", value)
    return (inner, getattr(value, "consts", ())) if isinstance(inner, Jaxpr) else None


def equations(jaxpr: Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those of a jaxpr, and of every jaxpr within it."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


def applied(equation: Equation, *values: object) -> list:
    """The results of one equation, on other values."""
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(found) if primitive.multiple_results else [found]


def source_line(equation: Equation) -> str:
    """Where the user wrote it, as "model.py, line 12"; or nothing, if JAX kept no record."""
    path, *place = source_info_util.summarize(equation.source_info).split(" (")[0].rsplit(":", 2)
    return f"{os.path.basename(path)}, line {place[0]}" if place else ""


_LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, __file__))


def library_name(equation: Equation) -> str:
    """The name of the function that it calls, if that is JAX's or ours. A user's may be any."""
    if equation.primitive.name != "jit" or not (inner := opened(equation.params["jaxpr"])):
        return ""
    place = inner[0].debug_info.func_src_info.partition(" at ")[2]
    return equation.params["name"] if place.startswith(_LIBRARIES) else ""


def is_ref(variable: Variable | Literal) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def with_own_arrays(jaxpr: Jaxpr) -> Jaxpr:
    """With copies of the NumPy arrays within it, which JAX keeps by reference."""
    copies: dict[int, object] = {}

    def own(value: object) -> object:
        if id(value) in copies:
            return copies[id(value)]
        found = value
        if isinstance(value, Literal):
            found = Literal(own(value.val), value.aval)
        elif type(value) is tuple:
            found = tuple(map(own, value))
        elif isinstance(value, np.ndarray) or isinstance(getattr(value, "val", None), np.ndarray):
            found = copy.deepcopy(value)
        elif inner := opened(value):
            found = inner[0].replace(eqns=list(map(own_equation, inner[0].eqns)))
            if hasattr(value, "consts"):
                found = core.ClosedJaxpr(found, list(map(own, inner[1])))
        return copies.setdefault(id(value), found)

    def own_equation(equation: Equation) -> Equation:
        params = equation.params
        if not library_name(equation):
            params = {k: own(v) if opened(v) or k == "branches" else v for k, v in params.items()}
        return equation.replace(invars=list(map(own, equation.invars)), params=params)  # type: ignore[arg-type]

    return jaxpr.replace(eqns=list(map(own_equation, jaxpr.eqns)))


def has_derivative(equation: core.JaxprEqn) -> bool:
    return equation.primitive in ad.primitive_jvps


def reads_an_input(jaxpr: Jaxpr) -> bool:
    return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def inputs_read(jaxpr: Jaxpr, outputs: Sequence[bool]) -> list[bool]:
    """Whether these outputs depend on each input. Any constants come first."""
    return list(partial_eval.dce_jaxpr(jaxpr, list(outputs))[1])


def type_of(variable: Variable | Literal) -> jax.core.ShapedArray:
    return variable.aval  # type: ignore[return-value]


def inputs_of(jaxpr: Jaxpr) -> list[Variable]:
    return [*jaxpr.constvars, *jaxpr.invars]


def pruned(fn: Callable, examples: Sequence[object]) -> tuple[core.ClosedJaxpr, object]:
    """Its trace, without the steps that no result needs; and the shapes of those results."""
    closed, result = jax.make_jaxpr(fn, return_shape=True)(*examples)
    wanted = [True] * len(closed.jaxpr.outvars)
    jaxpr, is_used, _ = partial_eval.dce_jaxpr_consts(closed.jaxpr, wanted, instantiate=True)
    return core.ClosedJaxpr(jaxpr, list(itertools.compress(closed.consts, is_used))), result


def evaluated(closed: core.ClosedJaxpr, *values: object) -> list:
    return evaluate_jaxpr(closed.jaxpr, closed.consts, *values)


def narrowed(dtype: np.dtype) -> np.dtype:
    """As JAX takes it: in single precision, of 32 bits."""
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)  # type: ignore[return-value]


def on_the_cpu() -> contextlib.AbstractContextManager:
    """Beside NumPy, where each call to an accelerator would be a round trip."""
    if jax.default_backend() == "cpu" or "cpu" not in backend.backends():
        return contextlib.nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def current_settings() -> Callable[[], contextlib.ExitStack]:
    """A context that gives another thread those of this thread's settings that change a result."""
    settings = [
        (setting, setting.value)
        for setting in (
            jax.enable_x64,
            jax.default_device,
            jax.default_matmul_precision,
            jax.numpy_rank_promotion,
            jax.numpy_dtype_promotion,
            jax.threefry_partitionable,
            jax.debug_nans,
            jax.debug_infs,
        )
    ]

    def enter() -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        for setting, value in settings:
            stack.enter_context(setting(value))
        return stack

    return enter


def without_mesh() -> contextlib.AbstractContextManager:
    """Outside a transformation. What is traced under the user's mesh could run under no other."""
    if jax.sharding.get_abstract_mesh().empty or not is_eager():
        return contextlib.nullcontext()
    return jax.set_mesh(None)


@contextlib.contextmanager
def own_conventions() -> Iterator[None]:
    """What our code is written for, whatever strict modes the user has chosen for theirs.

    It tries points at which a model is NaN. And in single precision a GPU would round products.
    """
    wanted: dict = {jax.numpy_rank_promotion: "allow", jax.numpy_dtype_promotion: "standard"}
    wanted |= {jax.debug_nans: False, jax.debug_infs: False}
    wanted |= {} if jax.enable_x64.value else {jax.default_matmul_precision: "highest"}
    with without_mesh(), contextlib.ExitStack() as stack:
        for setting, value in wanted.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def without_variance() -> contextlib.AbstractContextManager:
    """Inside `shard_map`, this drops its record of which values vary between devices."""
    return _check_vma(False) if _check_vma.value else contextlib.nullcontext()


def check_sharding(devices: int) -> None:
    """That one release's partitioner ends the process on an empty array in `shard_map`."""
    is_affected = jax.__version__ == "0.11.2" and devices > 1
    if is_affected and jax.config.values["jax_use_shardy_partitioner"]:
        raise RuntimeError(
            "JAX 0.11.2 crashes when it shards a solve. Install another version, or set "
            "JAX_USE_SHARDY_PARTITIONER=0."
        )


def on_each_device(fn: Callable[[T], U], arrays: T) -> U:
    """`fn(arrays)`. Inside `shard_map`, all that goes in and comes out counts as varying.

    Its check of that cannot follow a stored trace, which was made on values that did not vary.
    """
    axes = tuple(jax.sharding.get_abstract_mesh().manual_axes)
    if not (axes and _check_vma.value):
        return fn(arrays)

    def varying(leaf: jax.Array) -> jax.Array:
        own = jax.typeof(leaf).manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(axis for axis in axes if axis not in own), to="varying")

    arrays = jax.tree.map(varying, arrays)
    with without_variance():
        found = fn(jax.tree.map(lambda a: jax.lax.select(True, a, a), arrays))  # of plain types
    return jax.tree.map(varying, found)


_TUNE_XLA = os.environ.get("OPTCTL_TUNE_XLA", "1") != "0"


@functools.cache
def _is_known(name: str, value: bool | int | str) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def compiler_options(level: int, fuse: bool) -> dict[str, bool | int | str]:
    """The options that shorten compilation on a CPU, as far as this XLA knows them."""
    if not _TUNE_XLA or {jax.default_backend(), *backend.backends()} != {"cpu"}:
        return {}
    wanted: dict[str, bool | int | str] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 4,
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": level == 0,
    }
    # The fusion emitters take 10 ms for each distinct kernel, and unfused kernels repeat.
    if not fuse and not _is_known("xla_cpu_use_fusion_emitters", False):
        wanted["xla_disable_hlo_passes"] = "fusion"
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
# A loop that touches fewer bytes in a turn becomes one kernel. The larger figure takes in a whole
# iteration of a small solve. An older XLA is slow to compile that, and runs it no faster.
_SMALL_LOOP = 2**22 if jax.__version_info__ >= (0, 12) else 2**18


def with_loop_threshold(flags: str) -> str:
    """Add the flag that compiles a small loop as one CPU kernel, and keep the user's own."""
    option = f"{_LOOP_THRESHOLD}={_SMALL_LOOP}"
    # XLA reads a value that does not start with a dash as the name of a file of flags.
    if _LOOP_THRESHOLD in flags or not (flags.strip() or "-").startswith("-"):
        return flags
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{option},")
    return f"{flags} {_EXTRA_OPTIONS}{option}".strip()


def _may_have_accelerator() -> bool:
    """Told without starting a backend, which would fix the flags and the devices."""
    if jax.config.jax_platforms:  # type: ignore[attr-defined]
        return jax.config.jax_platforms != "cpu"  # type: ignore[attr-defined]
    try:
        import jax_plugins
    except ImportError:
        return False
    return any(pkgutil.iter_modules(jax_plugins.__path__))


def configure_process() -> None:
    """The two settings that `import optctl` makes. The README describes both."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    if _TUNE_XLA and not _may_have_accelerator():
        os.environ["XLA_FLAGS"] = with_loop_threshold(os.environ.get("XLA_FLAGS", ""))
