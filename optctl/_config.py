"""The two process-wide settings that `import optctl` makes. The README describes both."""

import os

import jax

TUNE_XLA = os.environ.get("OPTCTL_TUNE_XLA", "1") != "0"

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_threshold(flags: str) -> str:
    """Add the flag that compiles a small loop as one CPU kernel, and keep the user's own."""
    option = f"{_LOOP_THRESHOLD}=262144"
    if _LOOP_THRESHOLD in flags:
        return flags
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{option},")
    return f"{flags} {_EXTRA_OPTIONS}{option}".strip()


if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)
if TUNE_XLA:
    os.environ["XLA_FLAGS"] = with_loop_threshold(os.environ.get("XLA_FLAGS", ""))
