"""Compiling while the caller goes on.

A thread traces, and a child process runs XLA. A thread inside XLA cannot be stopped, so the
interpreter would have to wait for it at its exit, or else might crash. A process can be killed.
"""

import atexit
import contextlib
import ctypes
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future

import jax

from optctl import _jax

# NumPy lets go of the interpreter hundreds of times in an iteration, and each time it would wait
# 5 ms to get it back from a thread that traces.
_SWITCH_INTERVAL = 5e-5
_CHILD = "from optctl._host.background import serve; serve()"
_children: list[subprocess.Popen] = []
_threads: list[threading.Thread] = []


def serve() -> None:
    """In the child: from an exported function on the input, to its executable on the output."""
    from jax.experimental.serialize_executable import serialize

    exported = jax.export.deserialize(bytearray(sys.stdin.buffer.read()))
    jitted = jax.jit(exported.call, compiler_options=_jax.compiler_options(3, True))
    types = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in exported.in_avals]
    sys.stdout.buffer.write(pickle.dumps(serialize(jitted.lower(*types).compile())))


@contextlib.contextmanager
def _in_short_turns() -> Iterator[None]:
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, _SWITCH_INTERVAL))
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


def _compiled(fn: Callable, types: Sequence[jax.ShapeDtypeStruct]) -> Callable:
    from jax.experimental.serialize_executable import deserialize_and_load

    with _in_short_turns():
        exported = jax.export.export(jax.jit(fn), platforms=["cpu"])(*types).serialize()
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": str(int(jax.enable_x64.value))}
    settings["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", _CHILD]
    # In a session of its own, it does not get the Ctrl-C that is meant for a solve.
    with subprocess.Popen(
        command, env=os.environ | settings, start_new_session=True, **pipes
    ) as child:  # type: ignore[call-overload]
        _children[:] = [child]
        try:
            executable, complaint = child.communicate(exported)
        finally:
            child.kill()
    if child.returncode:
        raise RuntimeError(complaint.decode(errors="replace").strip().rpartition("\n")[2])
    cpu = jax.local_devices(backend="cpu")[:1]
    program, inputs, outputs = pickle.loads(executable)
    return deserialize_and_load(program, inputs, outputs, backend="cpu", execution_devices=cpu)


def is_busy() -> bool:
    return any(thread.is_alive() for thread in _threads)


def compile_aside(fn: Callable, types: Sequence[jax.ShapeDtypeStruct]) -> Future[Callable]:
    """For the CPU. Call it only when it is not busy."""
    future, settings = Future[Callable](), _jax.current_settings()

    def work() -> None:
        try:
            with settings():
                future.set_result(_compiled(fn, types))
        except Exception as error:
            future.set_exception(error)

    _threads[:] = [threading.Thread(target=work, name="optctl compiler", daemon=True)]
    _threads[0].start()
    return future


@atexit.register
def _stop() -> None:
    for thread in filter(threading.Thread.is_alive, _threads):
        leave = ctypes.py_object(SystemExit)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), leave)
        while thread.is_alive():
            for child in _children:
                child.kill()
            thread.join(0.01)
