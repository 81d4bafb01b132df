"""Putting single results among the members of a batch."""

import dataclasses

import jax
import numpy as np

from optctl._model.result import PhaseResult, Result
from optctl._numerics.arrays import to_host
from optctl._studies.dispatch import joined
from optctl._transcription import mesh


def _with_intervals(phase: PhaseResult, count: int) -> PhaseResult:
    """The same curves, with some intervals cut."""
    edges, energy = np.asarray(phase.path.edges), phase.hamiltonian
    if len(edges) == count + 1:
        return phase
    finer = mesh.subdivided(edges, np.diff(np.arange(len(edges)) * count // (len(edges) - 1)))
    energy = energy.resampled(finer, np.linspace(0, 1, energy.degree + 1))
    return dataclasses.replace(phase, path=phase.path.on_finer(finer), hamiltonian=energy)


@np.errstate(all="ignore")
def with_members(batch: Result, new: dict[int, Result]) -> Result:
    """All members have as many intervals as the one that needs the most."""
    members = [to_host(new.get(k) or batch.member(k)) for k in range(len(batch.status))]
    counts = np.max([[len(phase.path.spent) for phase in each.phases] for each in members], axis=0)
    rows = batch.history.shape[1]

    def leaves(each: Result) -> list[np.ndarray]:
        history = np.pad(each.history, ((0, rows), (0, 0)), constant_values=np.inf)[:rows]
        phases = tuple(map(_with_intervals, each.phases, counts))
        return jax.tree.leaves(dataclasses.replace(each, phases=phases, history=history))

    by_leaf = zip(*map(leaves, members), strict=True)
    stacked = [joined([leaf[None] for leaf in each]) for each in by_leaf]
    return jax.tree.unflatten(jax.tree.structure(batch), stacked)
