"""Run the benchmarks one after another, and write their tables into `docs/benchmarks.md`.

A table lies between a comment that holds its command and `<!-- end -->`. With names, such as
`speed ticks`, only those are run. All of them take about two hours.
"""

import compileall
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
TABLE = re.compile(r"<!-- benchmarks\.(?P<command>.*?) -->\n.*?<!-- end -->", re.DOTALL)


def output(*command: str) -> str:
    return subprocess.check_output(command, cwd=ROOT, text=True).strip()


def with_table(page: str, command: str, printed: str) -> str:
    new = f"<!-- benchmarks.{command} -->\n\n{printed}\n\n<!-- end -->"
    return TABLE.sub(lambda old: new if old["command"] == command else old[0], page)


def main(names: list[str]) -> int:
    commands = [table["command"] for table in TABLE.finditer(PAGE.read_text())]
    known = [command.split()[0] for command in commands]
    if unknown := set(names) - set(known):
        sys.exit(f"No table is of {sorted(unknown)}; there are {sorted(set(known))}.")
    # As an installation does. A new process would otherwise time Python compiling our source.
    compileall.compile_dir(ROOT / "optctl", quiet=1)
    commit = output("git", "log", "-1", "--format=%h", "--", "optctl")
    edited = " with changes" * bool(output("git", "status", "--porcelain", "optctl"))
    stamp, failed = f"*Commit `{commit}`{edited}, JAX {version('jax')}.*", []
    for name, command in zip(known, commands, strict=True):
        if name in (names or known):
            print(time.strftime("%X"), command, flush=True)
            try:
                printed = output(sys.executable, "-m", *f"benchmarks.{command}".split())
            except subprocess.CalledProcessError:
                failed.append(command)
                continue
            PAGE.write_text(with_table(PAGE.read_text(), command, f"{printed}\n\n{stamp}"))
    for command in failed:
        print(f"{command} failed, and keeps its old table.", file=sys.stderr)
    return len(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
