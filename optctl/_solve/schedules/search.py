"""The search for a schedule. Models propose, and a solve of the problem itself judges each."""

import dataclasses
import time
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from optctl._engine.arrays import Array, as_real, to_host
from optctl._errors import Status
from optctl._model.phase import cost_size
from optctl._model.result import Result
from optctl._problem.problem import Problem
from optctl._solve import diagnosis
from optctl._solve.driver import REMEDIES, drive
from optctl._solve.rewrites import levels, plain
from optctl._solve.rewrites.levels import Arcs, Schedule
from optctl._solve.schedules import linear, quadratic
from optctl._solve.schedules.quadratic import Quadratic, Weights
from optctl._solve.schedules.rounding import rounded
from optctl._solve.schedules.rules import Rules
from optctl._solve.schedules.trials import Trial, Trials
from optctl._solve.settings import Options
from optctl._solve.starts.guess import Guess
from optctl._solve.task import Task
from optctl._solve.watching.watch import Stop

# Prices of an excess over a limit: one that forbids it, and two that leave it to other unknowns.
_FIRM, _ELASTIC, _YIELDING = 1e3, 1.0, 0.03
_RELUCTANCES = 1.0, 10.0, 100.0, 1000.0  # prices of a switch, over the deviation of one slot
_CANDIDATES = 3  # of each rounding
_ROUNDS = 4  # of rounding and of steps about the best so far
_WINDOW = 48  # slots that one mixed-integer step may change, which it takes about a second for
_TRIES = 6  # of steps in one window
_MOST_ARCS = 40  # of a control with no hold: each switch is an unknown that all stages carry
_CHATTER, _PRICE_RISE = (
    1e-6,
    4.0,
)  # the least price of such a switch, and its rise while they are more
_CLOSED = 10 * levels.SHORTEST_ARC  # of the duration: an arc this short has vanished
_STEP_SECONDS = 10.0  # for one mixed-integer step, which its limit on nodes seldom needs
_FINALISTS = 3  # that are refined in turn, if a finer mesh shows one to leave its limits


Numbers = list[np.ndarray]  # of the level of each control in each slot


class Rounding(NamedTuple):
    model: Quadratic
    weights: Sequence[Weights]
    rules: list[Rules]
    price: float  # of an excess


class Found(NamedTuple):
    schedule: Schedule
    result: Result  # of the rewritten problem with that schedule fixed
    bound: Array


class Search:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.loose = problem, options, levels.relaxed(problem)
        self.trials: Trials | None = None

    def _pause(self) -> None:
        if self._seconds_left <= 0:
            raise Stop(Status.TIME_LIMIT)

    @property
    def _seconds_left(self) -> float:
        return self.options.watch.deadline - time.perf_counter() if self.options.watch else np.inf

    def _say(self, trials: Trials, text: str) -> None:
        best = trials.best
        known = f"costs {-best.cost if self.problem.maximize else best.cost:.9g}"
        trials.relaxed.task.say(f"{text}: the best {known if best.result.success else 'fails'}.")

    def _allowance(self, trials: Trials) -> float:
        """A change of the cost that its tolerance hides."""
        result = trials.relaxed.result
        return float(
            result.residuals[2] * trials.cost_scale * cost_size(result.cost / trials.cost_scale)
        )

    def _is_done(self, trials: Trials) -> bool:
        result = trials.relaxed.result
        bound = -result.cost if self.problem.maximize else result.cost
        is_near = trials.best.cost <= bound + 10 * self._allowance(trials)
        return bool(trials.best.result.success and result.success and is_near)

    def _rounded(self, rounding: Rounding, is_free: list[bool], price: float) -> list[Numbers]:
        """With a price on each switch of a free control, which rises until it does not chatter."""
        model, weights, rules, limit_price = rounding
        while True:
            priced = [
                own.with_price(price * free) for own, free in zip(rules, is_free, strict=True)
            ]
            count = 1 if any(is_free) else _CANDIDATES
            found = rounded(model, weights, priced, limit_price, count, self._pause)
            switches = sum(np.count_nonzero(np.diff(own)) for own in compress(found[0], is_free))
            if switches < _MOST_ARCS or price > _FIRM:
                return found
            price *= _PRICE_RISE

    def _by_deviation(self, trials: Trials, reluctance: float = 0.0) -> Numbers:
        """Each control by itself, as near to its relaxed weights as its dwell times allow."""
        found = []
        for name, rules in trials.rules.items():
            shares, spans = trials.shares(name)
            unit = np.mean(spans) ** 3
            own = rules._replace(costs=0 * rules.costs).with_price(reluctance * unit)
            rounding = Rounding(*quadratic.of_deviation(shares, spans), [own], 0.0)
            found.append(self._rounded(rounding, [name in trials.free], unit)[0][0])
        return found

    def _round(self, trials: Trials, about: Trial | None) -> None:
        if plain.is_folded(self.loose):
            for reluctance in _RELUCTANCES * (about is None):
                trials.tried(trials.schedule(self._by_deviation(trials, reluctance)))
            return
        (model, weights), spec, rules = (
            trials.about(about),
            trials.relaxed.result.spec,
            trials.rules,
        )
        has_others = spec.m + spec.p > sum(each.levels - 1 for each in rules.values())
        prices = (_YIELDING, _ELASTIC) if trials.free else (_FIRM, _YIELDING)[: 1 + has_others]
        for price in prices:
            rounding = Rounding(model, weights, list(rules.values()), price)
            for numbers in self._rounded(
                rounding, [name in trials.free for name in rules], _CHATTER
            ):
                trials.tried(trials.schedule(numbers))
                if self._is_done(trials):
                    return

    def _step_in(self, trials: Trials, span: tuple[float, float]) -> None:
        """The region shrinks whenever the linear model has promised what is not there."""
        most = np.inf
        for _ in range(_TRIES):
            self._pause()
            best = trials.best
            now, rules = (
                [np.asarray(arcs.numbers) for arcs in best.schedule.values()],
                list(trials.rules.values()),
            )
            paid = abs(float(levels.switching_cost(self.problem, best.schedule)))
            below = (paid - 10 * self._allowance(trials)) / trials.cost_scale
            price, below = (np.inf, below) if best.result.success else (_FIRM, np.inf)
            seconds = min(_STEP_SECONDS, self._seconds_left)
            numbers = linear.stepped(
                *trials.about(best),
                rules,
                now,
                linear.Region(span, most),
                price,
                below,
                seconds,
            )
            if numbers is None:
                return
            changes = sum(np.sum(new != old) for new, old in zip(numbers, now, strict=True))
            if trials.tried(trials.schedule(numbers)) is not trials.best:
                most = changes // 2
            if not most or self._is_done(trials):
                return

    def _step(self, trials: Trials) -> None:
        starts = np.sort(np.concatenate([rules.starts for rules in trials.rules.values()]))
        edges = np.append(starts, np.inf)
        for first in range(0, max(len(starts) - _WINDOW // 2, 1), _WINDOW // 2):
            self._step_in(trials, (edges[first], edges[min(first + _WINDOW, len(starts))]))

    def _prune(self, trials: Trials) -> None:
        """Without the arcs that have vanished; or else without the shortest, which may not pay."""
        best = trials.best
        end = best.result.t[-1] if not plain.is_folded(self.problem) else self.problem.tf
        for name in trials.free if best.result.success else ():
            (numbers, starts), rules = best.schedule[name], trials.rules[name]
            spans = np.diff(starts, append=end)
            is_kept = spans > _CLOSED * spans.sum()
            if is_kept.all() and rules.costs.any():
                is_kept = np.arange(len(spans)) != np.argmin(spans)
            is_kept[0] |= numbers[0] == rules.before and rules.first_change > starts[0]
            if is_kept.all() or not is_kept.any():
                continue
            numbers, later = numbers[is_kept], starts[is_kept]
            is_new = np.diff(numbers, prepend=-1) != 0
            arcs = Arcs(numbers[is_new], np.append(starts[0], later[is_new][1:]))
            trial = trials.tried(best.schedule | {name: arcs})
            if trial.result.success and trial.cost <= best.cost + self._allowance(trials):
                trials.done = {k: each for k, each in trials.done.items() if each is not best}
                return self._prune(trials)

    def _improve(self, trials: Trials) -> None:
        trials.tried(trials.schedule(self._by_deviation(trials)))
        if trials.relaxed.result.status == Status.INFEASIBLE:
            return
        for round in range(_ROUNDS):
            best = trials.best
            if not self._is_done(trials) and not (round and trials.free):
                self._round(trials, best if round else None)
            if trials.free:
                self._prune(trials)
            elif not self._is_done(trials):
                self._step(trials)
            self._say(trials, f"Round {round + 1} of schedules")
            if self._is_done(trials) or (round and trials.best is best):
                return

    def _bound(self, trials: Trials, cost: Array) -> Array:
        """A relaxed optimum that a schedule beats was only a local one."""
        relaxed, sign = trials.relaxed.result, -1 if self.problem.maximize else 1
        is_known = relaxed.status in (Status.SUCCESS, Status.MESH_LIMIT)
        return as_real(
            sign * np.fmin(sign * relaxed.cost, sign * cost) if is_known else -sign * np.inf
        )

    def _finished(self, trials: Trials) -> Found:
        ranked = sorted(trials.done.values(), key=lambda trial: trial.rank)
        iterations = trials.relaxed.result.iterations + sum(
            each.result.iterations for each in ranked
        )
        for trial in (each for each in ranked[:_FINALISTS] if each.result.success):
            result = drive(trials.task(trial.schedule)[1], trial.result, REMEDIES).result
            if result.success:
                result = dataclasses.replace(result, iterations=iterations + result.iterations)
                cost = result.cost + levels.switching_cost(self.problem, trial.schedule)
                return Found(trial.schedule, result, self._bound(trials, cost))
        relaxed, best = trials.relaxed, ranked[0]
        result = result if best.result.success else best.result
        status = (
            Status.INFEASIBLE if relaxed.result.status == Status.INFEASIBLE else Status.NO_SCHEDULE
        )
        is_own = best.result.success and result.status not in (Status.INFEASIBLE, Status.STALLED)
        if is_own or result.status in (Status.NOT_FINITE, Status.UNBOUNDED):
            status = Status(int(result.status))
        notes = diagnosis.explained(relaxed.first, relaxed.result).notes * (
            status == Status.NOT_FINITE
        )
        result = dataclasses.replace(result, status=np.asarray(status, np.int32), notes=notes)
        return Found(best.schedule, result, self._bound(trials, as_real(np.nan)))

    @np.errstate(all="ignore")
    def run(self, guess: Guess) -> Found:
        intervals = plain.intervals_for(self.loose, self.options.intervals)
        task = Task.of(plain.rewritten(self.loose), self.options._replace(intervals=intervals))
        guess = plain.guess_for(self.loose, levels.relaxed_guess(self.problem, to_host(guess)))
        relaxed = drive(task, guess, REMEDIES)
        self.trials = Trials(
            self.problem, self.options, self.loose, relaxed.with_result(to_host(relaxed.result))
        )
        self._improve(self.trials)
        return self._finished(self.trials)

    def stated(self, found: Found) -> Result:
        return stated(self.problem, found)

    def iterate(self, result: Result) -> Result:
        """Of the relaxed problem, with the mean of the levels for each control."""
        return levels.with_mean_levels(self.problem, plain.restored(self.loose, result))

    def best(self, latest: Result) -> Result:
        """When it is stopped. `latest` is of the relaxed problem, and has the status."""
        if not (self.trials and self.trials.done and self.trials.best.result.success):
            return self.iterate(latest).noting(
                "It has no schedule yet, and lies between the levels."
            )
        schedule, result, _ = self.trials.best
        result = dataclasses.replace(result, status=latest.status, iterations=latest.iterations)
        cost = result.cost + levels.switching_cost(self.problem, schedule)
        found = self.stated(Found(schedule, result, self._bound(self.trials, cost)))
        return found.noting("It is the best schedule so far, and keeps the limits at its points.")


def stated(problem: Problem, found: Found) -> Result:
    result = plain.restored(levels.fixed(problem, found.schedule), found.result)
    return levels.with_levels(problem, found.schedule, result, found.bound)
