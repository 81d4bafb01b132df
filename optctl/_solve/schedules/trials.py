"""Schedules that have been tried on the problem itself, and its quadratic model about each."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import Array, as_real, to_host
from optctl._engine.trees import Boxed
from optctl._errors import Status
from optctl._model.result import Result
from optctl._model.trajectory import Start
from optctl._problem import sampling
from optctl._problem.problem import Problem
from optctl._scaling.linked import scales_by_phase
from optctl._solve.remedies.cells import with_breaks
from optctl._solve.remedies.remedy import Candidate
from optctl._solve.rewrites import folding, levels, plain
from optctl._solve.rewrites.levels import Arcs, Schedule
from optctl._solve.rewrites.relabelling import relabelled
from optctl._solve.schedules import quadratic
from optctl._solve.schedules.quadratic import Quadratic, Weights
from optctl._solve.schedules.rules import Rules
from optctl._solve.settings import Options, most_knots
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task
from optctl._transcription import mesh

FREE_SLOTS = 120  # in which a control with no hold is rounded, before its switches move freely
_STEPS = 80  # of a trial, which starts from a path nearby


class Trial(NamedTuple):
    schedule: Schedule
    result: Result  # of the rewritten problem with that schedule fixed
    cost: float  # to be made least, with the switches

    @property
    def rank(self) -> tuple[bool, float]:
        """One that keeps the limits comes first, and else one that comes near."""
        miss = np.nan_to_num(self.result.residuals[0], nan=np.inf)
        return not self.result.success, self.cost if self.result.success else float(miss)


@dataclasses.dataclass
class Trials:
    problem: Problem
    options: Options
    loose: Problem  # with weights
    relaxed: Candidate  # of that, once it is rewritten
    done: dict[bytes, Trial] = dataclasses.field(default_factory=dict)
    _planned: Task | None = None  # where all controls are held, for any schedule

    @property
    def best(self) -> Trial:
        return min(self.done.values(), key=lambda trial: trial.rank)

    @cached_property
    def free(self) -> list[str]:
        """The controls that may switch at any time."""
        own = self.problem._levels().items()
        return [name for name, control in own if not levels.is_held(self.problem, control)]

    @cached_property
    def cost_scale(self) -> float:
        return abs(float(self.relaxed.result.only.scale[-1]))

    @cached_property
    def whole(self) -> Result:
        """The relaxed result, over the whole horizon."""
        return to_host(plain.restored(self.loose, self.relaxed.result))

    @cached_property
    def edges(self) -> np.ndarray:
        if not self.free:
            return self.relaxed.result.meshes[0]
        task = self.relaxed.planned
        even = mesh.even(max(FREE_SLOTS, 2 * most_knots(task.model)))
        return np.asarray(task.started(self.relaxed.result, [even]).starts[0].path.edges)

    @cached_property
    def rules(self) -> dict[str, Rules]:
        (t0, tf), found = self.whole.t[[0, -1]], {}
        for name, control in self.problem._levels().items():
            if name not in self.free:
                starts = sampling.hold_starts(control, self.problem._dt, float(tf - t0))
            else:
                starts = float(tf - t0) * self.edges[:-1]
            found[name] = Rules.of(control, float(t0) + starts, self.cost_scale)
        return found

    def shares(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a control's relaxed weights in each slot, and the slots' shares of time."""
        edges = np.append(self.rules[name].starts, self.whole.t[-1])
        curve = self.whole.path.u.columns(self.whole.spec.controls.slices[levels.weights(name)])
        found = curve.resampled(edges, np.array([1, 3, 5]) / 6).coefficients.mean(axis=1)
        return np.clip(np.nan_to_num(found), 0, 1), np.diff(edges) / np.ptp(edges)

    def schedule(self, numbers: Sequence[np.ndarray]) -> Schedule:
        """From the level of each control in each slot."""
        found = {}
        for (name, rules), own in zip(self.rules.items(), numbers, strict=True):
            is_new = (np.diff(own, prepend=-1) != 0) | (name not in self.free)
            found[name] = Arcs(own[is_new], as_real(rules.starts[is_new]))
        return found

    def task(self, schedule: Schedule) -> tuple[Problem, Task]:
        """The problem with a schedule fixed, and the task for it once it is rewritten."""
        fixed = levels.fixed(self.problem, schedule)
        intervals = plain.intervals_for(fixed, self.options.intervals)
        return fixed, Task.of(plain.rewritten(fixed), self.options._replace(intervals=intervals))

    @cached_property
    def keeps_its_form(self) -> bool:
        """Whether the problem has the same steps and variables with a schedule as with weights."""
        of_levels = any(each.of in self.rules for each in self.problem.delays.values())
        return not (self.free or of_levels)

    def _brief(self, task: Task, guess: Guess) -> Task:
        """Its switches stay between the breaks that they start between."""
        settings = task.settings._replace(max_steps=min(task.settings.max_steps, _STEPS))
        return with_breaks(dataclasses.replace(task, settings=settings), guess)

    def _solved(self, schedule: Schedule) -> Result:
        if self.free or plain.is_folded(self.problem):
            fixed, task = self.task(schedule)
            guess = plain.guess_for(fixed, self.whole)
            task = self._brief(task, guess)
            return task.run(task.started(guess, task.first_size(None), False)).result
        self._planned = self._planned or self._brief(self.task(schedule)[1], self.whole)
        own, model = self.problem._levels(), self._planned.model
        values = {levels.sequence(k): own[k].values[arcs.numbers] for k, arcs in schedule.items()}
        kernel = model.first.kernel
        kernel = dataclasses.replace(kernel, params=Boxed.of(kernel.params.open() | values))
        task = self._planned.on(
            model.mapped(lambda phase: dataclasses.replace(phase, kernel=kernel))
        )
        return task.run(task.started(self.whole, [self.edges], False)).result

    def tried(self, schedule: Schedule) -> Trial:
        key = b"|".join(np.asarray(arcs.numbers, np.int16).tobytes() for arcs in schedule.values())
        if key not in self.done:
            result = to_host(self._solved(schedule))
            cost = result.cost + levels.switching_cost(self.problem, schedule)
            reached = levels.reached(self.problem, schedule, result) if result.success else schedule
            self.done[key] = Trial(reached, result, float(-cost if self.problem.maximize else cost))
        return self.done[key]

    def _with_weights(self, trial: Trial) -> Result:
        """A trial, as a result of the relaxed problem."""
        task, given = self.relaxed.planned, dict[str, Array]()
        found = trial.result
        if not self.keeps_its_form:
            found = plain.restored(levels.fixed(self.problem, trial.schedule), found)
        is_folded = plain.is_folded(self.loose) and self.keeps_its_form
        for name, (numbers, starts) in trial.schedule.items():
            ones = as_real(np.eye(self.rules[name].levels)[numbers, 1:])
            slots = np.searchsorted(starts, (found.t[1:] + found.t[:-1]) / 2) - 1
            key = levels.weights(name)
            given |= {folding.held(key): ones} if is_folded else {key: ones[slots]}
        if self.keeps_its_form:
            found = relabelled(found, task.model.first, given)
            return dataclasses.replace(found, status=np.asarray(Status.SUCCESS, np.int32))
        whole = relabelled(found, Task.of(self.loose, Options()).model.first, given)
        return plain.guess_for(self.loose, whole)

    @np.errstate(all="ignore")
    def about(self, trial: Trial | None) -> tuple[Quadratic, list[Weights]]:
        """Or about the relaxed path."""
        task, result = self.relaxed.planned, self.relaxed.result
        inputs = task.started(result, [self.edges])
        (scales,) = scales_by_phase(inputs.model, inputs.starts)
        model = inputs.model.scaled([scales._replace(cost=result.only.scale[-1])])
        if trial is not None:
            inputs = task.started(self._with_weights(trial), [self.edges])
        start: Start = inputs.starts[0].scaled(model.first)
        found, values = quadratic.about(model, start.path)
        phase, spec, own = model.first, model.first.spec, found.own

        def placed(name: str) -> Weights:
            rules, key = self.rules[name], levels.weights(name)
            if plain.is_folded(self.loose):
                slot, level = np.indices((len(rules.starts), rules.levels - 1)).reshape(2, -1)
                column = np.arange(spec.p)[spec.design.slices[folding.held(key)]]
                stage, index, column = 0 * slot, own + spec.n + column, spec.theta.start + column
            else:
                shape = len(self.edges) - 1, own // spec.m, rules.levels - 1
                interval, point, level = np.indices(shape).reshape(3, -1)
                middles = np.interp(
                    (self.edges[1:] + self.edges[:-1]) / 2, [0, 1], result.t[[0, -1]]
                )
                slot = np.searchsorted(rules.starts, middles[interval]) - 1
                column = spec.controls.slices[key].start + level
                stage, index, column = (
                    interval + (not spec.steps),
                    point * spec.m + column,
                    spec.n + column,
                )
            ends = (
                (k - phase.origin[column]) / phase.scale[column] - values[stage, index]
                for k in (0, 1)
            )
            return Weights(stage, index, slot, level + 1, *ends)  # type: ignore[arg-type]

        return found, list(map(placed, self.rules))
