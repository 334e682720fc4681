"""Which method gets the time."""

import dataclasses
import math
import time
from collections.abc import Mapping

from jchb.actions.sites import SiteModel
from jchb.analysis.effort import WARMUP
from jchb.analysis.record import Record
from jchb.analysis.setup import Attempt
from jchb.run.observables import Observables
from jchb.studies import methods
from jchb.studies.methods import Method, Trial, Trials
from jchb.studies.solve import comparison
from jchb.studies.solve.comparison import Reference, Smaller
from jchb.studies.solve.pilots import Bench, Pilot, Plan

# Shares of the time: of one pilot, and by when the search ends, with a sound method or without.
_PILOT = 0.03
_CONTENT = 0.4
_HOPE = 0.85
_BETWEEN = (_CONTENT + _HOPE) / 2
_LONGEST_PILOT = 60.0  # seconds
_MAKING = 1.25  # making a sampler adds to the time of its compilation
_RISK = 1.4  # in error: a long run of a complex sampler may be doubted for what no pilot saw
_RAW = 100  # a pilot with fewer sweeps may not have warmed up


class Clock:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.began = time.perf_counter()

    @property
    def spent(self) -> float:
        return time.perf_counter() - self.began

    @property
    def left(self) -> float:
        """For sampling. A little is kept for the analysis."""
        return max(0.98 * self.seconds - self.spent - 0.5, 0)


class Search:
    def __init__(
        self,
        bench: Bench,
        clock: Clock,
        model: SiteModel,
        observables: Observables | None,
        wanted: Mapping[str, float],
    ) -> None:
        self.bench = bench
        self.clock = clock
        self.model = model
        self.observables = observables
        self.wanted = wanted
        self.short = min(
            _PILOT * clock.seconds,
            _LONGEST_PILOT,
            max(1.5, clock.seconds / 100) if wanted else math.inf,
        )
        self.pilots: dict[str, Pilot] = {}
        self.others: list[Attempt] = []  # methods that did not run
        self.unit = 0.0  # the seconds that plain reweighting would take to its first sweep
        self.exact: Reference | None = None
        self.smaller: Smaller | None = None
        self.compared: dict[str, str] = {}
        self.confirmed = set[str]()  # the methods that have had a longer pilot

    def plan(self, pilot: Pilot) -> Plan:
        return pilot.plan(self.clock.left, self.wanted)

    def best(self) -> tuple[Plan, Pilot]:
        """However cheap, a sampler that could not be compared comes after one without bias."""

        def rank(two: tuple[Plan, Pilot]) -> tuple[int, bool, float, Plan]:
            plan, pilot = two
            risk = 1 if pilot.method.unbiased or self.wanted else _RISK
            return plan.grade, self._unchecked(pilot), risk * plan.error, plan

        return min(((self.plan(one), one) for one in self.pilots.values()), key=rank)

    def _unchecked(self, pilot: Pilot) -> bool:
        return self.compared.get(pilot.method.name, "").startswith("not compared")

    def reference(self, pilot: Pilot) -> Reference | None:
        return self.exact or (
            None if pilot.method.unbiased else comparison.from_pilots([*self.pilots.values()])
        )

    def _trials(self) -> dict[str, Trial]:
        found = {}
        for name, pilot in self.pilots.items():
            plan = self.plan(pilot)
            phase = pilot.result.average_phase
            found[name] = Trial(
                speed=pilot.speed,
                phase=abs(phase.mean) if phase and not plan.grade else 0.0,
                biased=bool(pilot.doubts or plan.cut),
                near_zeros=pilot.evidence.near_zeros,
                stuck=pilot.stuck,
                tau=pilot.tau,
            )
        return found

    def cost(self, method: Method, trials: Trials) -> float:
        """The seconds that its pilot is expected to take."""
        further = method.further_seconds(self.model, trials, self.unit)
        return method.setup * self.unit + self.short + further

    def _too_late(self, method: Method, cost: float, share: float) -> bool:
        """Whether its pilot would end after that share of the time, or at worst after all of it."""
        least = methods.LEAST_UNIT * (1.5 if self.model.singular else 1)
        worst = cost + method.setup * max(least - self.unit, 0)
        spare = self.clock.seconds - self.clock.spent
        return cost > spare - (1 - share) * self.clock.seconds or worst > spare

    def _why_not(self, method: Method, trials: Trials) -> str | None:
        """Why not to try a method now, if it is not worth the time."""
        if not self.pilots:
            return None
        if needless := method.needless(trials):
            return needless
        plan, best = self.best()
        cost = self.cost(method, trials)
        # An unbiased method may serve to check the best one.
        checks = method.is_quick_check(self.model)
        checks = checks and not (best.method.unbiased or self.reference(best))
        # A complex sampler whose pilot was only short gets its longer one first.
        short = plan.grade in (1, 3) and not (best.doubts or best.evidence.phase)
        if short and not checks and best.method.name not in self.confirmed:
            return "another needed the time"
        content = not (plan.grade or plan.cut or checks or (self.wanted and plan.error > 1))
        if content and self.wanted and plan.seconds < 2 * cost:
            return "another would be done before this had compiled"
        share = _CONTENT if content else _BETWEEN
        if plan.grade > 1:  # there is nothing to lose
            share = 1
        elif plan.grade or checks:
            share = _HOPE
        return "no time" if self._too_late(method, cost, share) else None

    def _try(self, method: Method) -> None:
        trials = self._trials()
        if not method.is_called_for(self.model, trials):
            return
        if why := self._why_not(method, trials):
            self.others.append(
                Attempt(method.name, self.model.shape, "", 0.0, {}, f"not tried: {why}")
            )
            return
        began = self.clock.spent
        try:
            most = min(_PILOT * self.clock.seconds, _LONGEST_PILOT) * 7 / 8
            pilot = self.bench.pilot(method, self.model, self.observables, self.short, most)
        except ValueError as error:  # such as a contour that is refused, or too little memory
            spent = round(self.clock.spent - began, 2)
            self.others.append(
                Attempt(method.name, self.model.shape, "refused", spent, {}, str(error))
            )
            return
        self.pilots[method.name] = pilot
        # On a large lattice a pilot may not have warmed up, and then its residuals mislead.
        raw = pilot.result.sweeps < _RAW and pilot.result.verdict != "failed"
        if raw and pilot.doubts and not method.unbiased:
            self._lengthen(pilot, min(2.5 * _RAW / pilot.speed, 0.12 * self.clock.seconds))
        if method.setup >= 1:  # a table or a fit says nothing of the others, and is left out
            unit = _MAKING * pilot.compiling / method.setup
            self.unit = unit if len(self.pilots) <= 2 else max(unit, self.unit)

    def _lengthen(self, pilot: Pilot, seconds: float) -> None:
        seconds = min(seconds, self.clock.left / 4)
        if seconds > 1.5 * max(self.short, pilot.record.seconds["sampling"]):
            self.pilots[pilot.method.name] = self.bench.longer(pilot, self.observables, seconds)

    def _compare(self, pilot: Pilot) -> None:
        """Note how it compares with an unbiased method, and doubt it if they disagree."""
        name = pilot.method.name
        finding = None
        if reference := self.reference(pilot):
            finding, words = reference.judge(pilot)
        elif pilot.method.unbiased:
            words = "needs no comparison: it has no bias"
        elif name in self.compared:
            return
        elif self.clock.left - (pilot.least_sweeps() + WARMUP / 2) / pilot.speed < (
            (1 + pilot.method.setup) * self.unit + 4 * self.short
        ):
            words = "not compared: time ran out before an unbiased method had an answer"
        else:
            self.smaller = self.smaller or Smaller(self.bench, self.model, self.short)
            finding, words = self.smaller.judge(pilot)
        self.compared[name] = words
        if finding:
            self.pilots[name] = dataclasses.replace(pilot, disputes=(finding,))

    def choose(self) -> tuple[Plan, Pilot]:
        """The choice rests on pilots alone, and so does the length of the run."""
        waiting = methods.in_order(self.model)
        self._try(waiting.pop(0))
        if self.clock.spent + 2 * self.unit < _BETWEEN * self.clock.seconds:
            self.exact = comparison.exactly(self.model)
        return self._settle(waiting)

    def reconsider(self, pilot: Pilot, run: Record) -> tuple[Plan, Pilot] | None:
        """Choose again, if a complex sampler's run is doubted and time is left.

        Its run then counts as its pilot. A long run can show a bias that no short one foretold.
        """
        seconds = pilot.seconds + run.seconds["sampling"]
        ran = dataclasses.replace(pilot, record=run, seconds=seconds)
        if pilot.method.unbiased or run.interrupted or self.clock.left < self.short:
            return None
        if not ran.doubts:
            return None
        self.pilots[pilot.method.name] = ran
        return self._settle(self._passed_over())

    def _passed_over(self) -> list[Method]:
        """If the best has not held up, those that were passed over get their turn."""
        if not self.best()[0].grade:
            return []
        passed = [one.method for one in self.others if not one.verdict]
        self.others = [one for one in self.others if one.verdict]
        return [one for one in methods.in_order(self.model) if one.name in passed]

    def _settle(self, waiting: list[Method]) -> tuple[Plan, Pilot]:
        while True:
            for method in waiting:
                self._try(method)
            if not self.pilots:
                raise ValueError(f"no method can run this model: {self.others[0].outcome}")
            plan, pilot = self.best()
            name = pilot.method.name
            if name in self.confirmed:
                return plan, pilot
            # A longer pilot shows rarer faults, and gives a better error to plan with.
            self.confirmed.add(name)
            seconds = min(
                max(plan.seconds / 7, self.short * bool(plan.grade) * 3), 4 * _LONGEST_PILOT
            )
            self._lengthen(pilot, seconds)
            if self.plan(self.pilots[name]).grade < 3:
                self._compare(self.pilots[name])
            for other in list(filter(self._unchecked, self.pilots.values())):
                self._compare(other)  # the longer pilot may now serve as a reference
            waiting = self._passed_over()

    def _outcome(self, pilot: Pilot, chosen: Pilot) -> str:
        plan = self.plan(pilot)
        best = self.plan(chosen)
        doubts = [one.reason for one in pilot.doubts] or pilot.result.reasons
        if pilot is chosen:
            cut = "; cut short, since a longer run would show its bias" if plan.cut else ""
            return ("comes closest" if plan.grade else "chosen") + cut
        if plan.grade:
            return doubts[0] if doubts else "its bias would show, or it has too little time"
        if self._unchecked(pilot) and not self._unchecked(chosen):
            return "it could not be compared with an unbiased method"
        ratio = (pilot.error(self.wanted) / chosen.error(self.wanted)) ** 2
        ratio *= pilot.result.sweeps / pilot.speed / (chosen.result.sweeps / chosen.speed)
        if plan.cut and not best.cut:
            return "its bias would show in a longer run"
        return f"costs {ratio:.2g} times as much" + (
            ", which gains too little" if ratio < 1 else ""
        )

    def attempts(self, chosen: Pilot) -> list[Attempt]:
        order = [one.name for one in methods.in_order(self.model)]
        tried = [one.attempt(self._outcome(one, chosen)) for one in self.pilots.values()]
        found = sorted([*tried, *self.others], key=lambda one: order.index(one.method))
        found += [self.exact.attempt] if self.exact and self.exact.attempt else []
        return found + (self.smaller.attempts if self.smaller else [])
