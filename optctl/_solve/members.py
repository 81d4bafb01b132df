"""Single results as the members of a batch, which all have the same shapes."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from optctl._engine.arrays import stacked, to_host
from optctl._model.result import PhaseResult, Result
from optctl._numerics.curve import interval_of
from optctl._transcription import mesh


def _with_intervals(phase: PhaseResult, count: int) -> PhaseResult:
    """The same curves, with the widest intervals cut."""
    edges, outputs, excess = np.asarray(phase.path.edges), phase.outputs, phase.excess_along
    if len(edges) == count + 1:
        return phase
    widths = np.nan_to_num(np.diff(edges) / (edges[-1] - edges[0]))
    finer = mesh.subdivided(edges, mesh.filled_up(np.clip(widths, np.finfo(float).tiny, 1), count))
    return dataclasses.replace(
        phase,
        path=phase.path.on_finer(finer),
        outputs=outputs.resampled(finer, np.linspace(0, 1, outputs.degree + 1)),
        excess_along=None if excess is None else excess[interval_of(edges, finer[:-1])],
    )


def most_intervals(results: Sequence[Result]) -> list[int]:
    """In each phase."""
    return np.max(
        [[len(phase.path.spent) for phase in each.phases] for each in results], 0
    ).tolist()


@np.errstate(all="ignore")
def alike(
    results: Sequence[Result], notes: tuple[str, ...], rows: int | None = None
) -> list[Result]:
    """Each has as many intervals as the one that needs the most, and a history as long."""
    counts, rows = most_intervals(results), rows or max(len(each.history) for each in results)

    def like_all(each: Result) -> Result:
        history = np.pad(each.history, ((0, rows), (0, 0)), constant_values=np.inf)[:rows]
        phases = tuple(map(_with_intervals, each.phases, counts))
        return dataclasses.replace(each, phases=phases, history=history, notes=notes)

    return list(map(like_all, to_host(results)))


def with_members(batch: Result, new: dict[int, Result]) -> Result:
    members = [new.get(k) or batch.member(k) for k in range(len(batch.status))]
    members = alike(members, batch.notes, batch.history.shape[1])
    by_leaf = zip(*map(jax.tree.leaves, members), strict=True)
    return jax.tree.unflatten(jax.tree.structure(batch), list(map(stacked, by_leaf)))
