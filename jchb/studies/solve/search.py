"""Which method gets the time."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterable, Iterator, Mapping

from jchb import _budget
from jchb.actions.sites import SiteModel
from jchb.analysis.effort import WARMUP
from jchb.analysis.record import Record
from jchb.analysis.setup import Attempt
from jchb.run.observables import Observables
from jchb.studies import methods
from jchb.studies.methods import Method, Tempered, Trial, Trials
from jchb.studies.solve import comparison
from jchb.studies.solve.jury import Jury, may_hide_phases
from jchb.studies.solve.pilots import Bench, Pilot, Plan
from jchb.studies.solve.smaller import Compared, Smaller

# Shares of the time: of one pilot, and by when the search ends, with a sound method or without.
_PILOT = 0.03
_CONTENT = 0.4
_HOPE = 0.85
_BETWEEN = (_CONTENT + _HOPE) / 2
_CHECKING = 0.75  # for the checks of a sound method without bias
_LAST = 0.95
_OVERRUN = 1.04  # then even sweeps that are under way are given up
_CHECK = 0.3  # of the time that is left, for the longer run of a method that only checks another
_LONGEST_PILOT = 60.0  # seconds
_RISK = 1.4  # in error: a long run of a complex sampler may be doubted for what no pilot saw
_RAW = 100  # a pilot with fewer sweeps may not have warmed up


class Clock:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.began = time.perf_counter()
        self.overhead = 0.0  # of a run, beside its sweeps

    def at(self, share: float) -> float:
        return self.began + share * self.seconds

    @property
    def spent(self) -> float:
        return time.perf_counter() - self.began

    @property
    def left(self) -> float:
        """For sampling. A little is kept for the analysis."""
        return max(0.98 * self.seconds - self.spent - 0.5 - self.overhead, 0)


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
        self.jury = Jury(model)
        self.pilots = self.jury.pilots
        self.smaller = Smaller(bench, model, observables)
        self.prices = _budget.Prices()
        self.others: dict[str, Attempt] = {}  # methods that did not run
        self.given_up: dict[str, float] = {}  # the share of the time that a set-up did not fit in
        self.unit = 0.0  # the seconds that plain reweighting would take to its first sweep

    def budget(self, share: float = math.inf) -> contextlib.AbstractContextManager[None]:
        """For set-up that must leave time for a pilot, before that share of the time is gone."""
        ready = self.clock.at(share) - self.short
        last = self.clock.at(_OVERRUN) - self.clock.overhead
        if not self.pilots:  # there must be an answer
            ready = last = math.inf
        return _budget.within(_budget.Budget(self.prices, ready, last))

    def plan(self, pilot: Pilot) -> Plan:
        return pilot.plan(self.clock.left, self.wanted)

    def best(self) -> tuple[Plan, Pilot]:
        """However cheap, a sampler that could not be compared comes after one without bias."""

        def rank(two: tuple[Plan, Pilot]) -> tuple[int, bool, float, Plan]:
            plan, pilot = two
            risk = 1 if pilot.method.unbiased or self.wanted else _RISK
            return plan.grade, self.jury.is_unchecked(pilot), risk * plan.error, plan

        return min(((self.plan(one), one) for one in self.pilots.values()), key=rank)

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
                has_phase=pilot.has_phase,
                stuck=pilot.stuck,
                tau=pilot.tau,
            )
        return found

    def cost(self, method: Method, trials: Trials) -> float:
        """The seconds that its pilot is expected to take, before any of it has been traced."""
        further = method.further_seconds(self.model, trials, self.unit)
        return method.setup * self.unit + self.short + further

    def _untried(self) -> Iterator[Method]:
        for method in methods.in_order(self.model):
            refused = method.name in self.others and self.others[method.name].verdict
            if method.name not in self.pilots and not refused:
                yield method

    def _pass_over(self, method: Method, outcome: str, verdict: str = "", spent: float = 0) -> None:
        attempt = Attempt(method.name, self.model.shape, verdict, round(spent, 2), {}, outcome)
        self.others[method.name] = attempt

    def _share(self, method: Method, trials: Trials) -> float | str:
        """The share of the time by which its pilot must be done, or why it is not worth any."""
        if not self.pilots:
            return math.inf
        if needless := method.needless(trials):
            return needless
        plan, best = self.best()
        # A complex sampler whose pilot was only short gets its longer one first.
        short = plan.grade in (1, 3) and not (best.doubts or best.evidence.phase or best.stuck)
        if short and best.method.name not in self.jury.lengthened:
            return "another needed the time"
        if plan.grade:
            return _LAST if plan.grade > 1 else _HOPE  # with so little to lose
        if plan.cut or (self.wanted and plan.error > 1):
            return _BETWEEN
        if self.wanted and plan.seconds < 2 * self.cost(method, trials):
            return "another would be done before this had compiled"
        return _CONTENT

    def _try(self, method: Method, share: float) -> None:
        """Its set-up is estimated first, and then priced piece by piece as it goes."""
        trials = self._trials()
        began = self.clock.spent
        if share <= self.given_up.get(method.name, 0):
            return
        if began + self.cost(method, trials) > share * self.clock.seconds:
            self._pass_over(method, "not tried: no time")
            return
        try:
            most = min(_PILOT * self.clock.seconds, _LONGEST_PILOT) * 7 / 8
            with self.budget(share):
                pilot = self.bench.pilot(
                    method, self.model, self.observables, self.short, most, trials
                )
        except ValueError as error:  # such as a contour that is refused, or too little memory
            self._pass_over(method, str(error), "refused", self.clock.spent - began)
            return
        except _budget.OutOfTime as late:
            self.given_up[method.name] = share
            self._pass_over(method, f"not tried: {late}", "", self.clock.spent - began)
            return
        self.others.pop(method.name, None)
        self.unit = self.unit if self.pilots else pilot.compiling / method.setup
        self.clock.overhead = max(self.clock.overhead, pilot.overhead)
        self.jury.add(pilot)
        # On a large lattice a pilot may not have warmed up, and then its residuals mislead.
        raw = pilot.result.sweeps < _RAW and pilot.result.verdict != "failed"
        if raw and pilot.doubts and not method.unbiased:
            self._lengthen(pilot, min(2.5 * _RAW / pilot.speed, 0.12 * self.clock.seconds))

    def _lengthen(self, pilot: Pilot, seconds: float) -> None:
        seconds = min(seconds, self.clock.left / 4)
        if seconds > 1.5 * max(self.short, pilot.record.seconds["sampling"]):
            with self.budget():
                self.jury.add(self.bench.longer(pilot, self.observables, seconds))

    def _resolve(self, pilot: Pilot) -> None:
        with self.budget():
            self.jury.add(self.bench.resolving(pilot, self.observables, self._spare()))

    def _spare(self) -> float:
        """For a run that only checks another. The best method keeps what it needs to be sound."""
        best = self.best()[1]
        needed = (best.least_sweeps() + WARMUP / 2) / best.speed
        return max(min(_CHECK * self.clock.left, self.clock.left - needed), 0)

    def _survey(self) -> None:
        """Pilots of the methods that may do better than the best so far."""
        for method in self._untried():
            trials = self._trials()
            if not method.is_called_for(self.model, trials):
                continue
            share = self._share(method, trials)
            if not isinstance(share, str):
                self._try(method, share)
            elif method.name not in self.given_up:
                self._pass_over(method, f"not tried: {share}")

    def _checking_share(self, pilot: Pilot, share: float) -> float:
        """That share, or less if the pilot's method needs the rest of the time.

        It does to be sound, and to reach a wanted error that is within reach.
        """
        needed = (pilot.least_sweeps() + WARMUP / 2) / pilot.speed
        if self.wanted and (plan := self.plan(pilot)).error <= 1:
            needed = max(needed, min(plan.seconds, self.clock.left / 2))
        return min(share, (self.clock.spent + self.clock.left - needed) / self.clock.seconds)

    def _look_for_phases(self, pilot: Pilot) -> None:
        """All other methods start in the same wells, so their agreement can be false."""
        jury = self.jury
        doubted = jury.phases_in_doubt
        if jury.has_looked or not (doubted or may_hide_phases(self.model)):
            return
        for method in self._untried():
            if isinstance(method, Tempered) and method.has_weights(self._trials()):
                self._try(method, self._checking_share(pilot, _HOPE if doubted else _CHECKING))
        for other in list(self.pilots.values()):
            if other.method.tempers and other.method != pilot.method:
                self._resolve(other)

    def _witness_among_pilots(self, pilot: Pilot) -> bool:
        for other in self.jury.candidates(pilot):
            if not self.jury.has_witness(pilot):
                self._resolve(other)
        return self.jury.has_witness(pilot)

    def _confirm(self, pilot: Pilot) -> None:
        """Seek an independent method that resolves the observables: here, or on a smaller lattice.

        For a method without bias that is worth less of the time.
        """
        unbiased = pilot.method.unbiased
        share = self._checking_share(pilot, _CHECKING if unbiased else _HOPE)
        if unbiased and pilot.seconds_to_resolve() > self.clock.left:
            return
        if self._witness_among_pilots(pilot):
            return
        if self.jury.phases_in_doubt and not pilot.method.tempers:
            self._compare_on_smaller(pilot, share, Tempered())
            return
        # Those without bias come first, by their set-up; the others keep their order.
        checks = sorted(self._untried(), key=lambda one: one.setup if one.unbiased else math.inf)
        if not self._settled_by(filter(self._is_promising, checks), pilot, share):
            self._compare_on_smaller(pilot, share, methods.PLAIN)
            self._settled_by(self._untried(), pilot, share)

    def _is_promising(self, check: Method) -> bool:
        """Tempering is slow, and where one complex sampler is doubted, the next often is too."""
        if check.unbiased:
            return not check.tempers
        return not any(one.doubts for one in self.pilots.values() if not one.method.unbiased)

    def _settled_by(self, checks: Iterable[Method], pilot: Pilot, share: float) -> bool:
        """Try them in turn, until the pilot is confirmed or disputed."""

        def is_settled() -> bool:
            return self.jury.has_witness(pilot) or bool(self.pilots[pilot.method.name].disputes)

        for method in checks:
            if is_settled():
                break
            independent = method.name not in self.pilots and method.can_confirm(pilot.method)
            if independent and method.is_check(self.model, self._trials()):
                self._try(method, share)
                self._witness_among_pilots(pilot)
        return is_settled()

    def _compare_on_smaller(self, pilot: Pilot, share: float, by: Method) -> None:
        if not by.can_confirm(pilot.method):
            return
        compared = Compared("time ran out before an independent method had an answer")
        cost = by.setup * self.unit + pilot.compiling / 2 + 2 * self.short
        if self.clock.spent + cost < share * self.clock.seconds:
            most = (share * self.clock.seconds - self.clock.spent - cost) / 4
            try:
                with self.budget(share):
                    compared = self.smaller.compare(pilot.method, by, self.short, most)
            except ValueError as error:
                compared = Compared(f"on a smaller lattice, {error}")
            except _budget.OutOfTime:
                pass
        self.jury.on_smaller[pilot.method.name] = compared
        self.jury.judge()

    def choose(self) -> tuple[Plan, Pilot]:
        """The choice rests on pilots alone, and so does the length of the run."""
        for method in self._untried():
            if not self.pilots and method.is_called_for(self.model, {}):
                self._try(method, math.inf)
        if not self.pilots:
            first = next(iter(self.others.values()))
            raise ValueError(f"no method can run this model: {first.outcome}")
        if self.clock.spent + 2 * self.unit < _BETWEEN * self.clock.seconds:
            with self.budget(_BETWEEN), contextlib.suppress(_budget.OutOfTime):
                self.jury.exact = comparison.exactly(self.model)
            self.jury.judge()
        self._survey()
        return self._settle()

    def reconsider(self, pilot: Pilot, run: Record) -> tuple[Plan, Pilot] | None:
        """Choose again, if a run is doubted and time is left.

        Its run then counts as its pilot. A long run can show a bias that no short one foretold.
        """
        seconds = pilot.seconds + run.seconds["sampling"]
        ran = dataclasses.replace(pilot, record=run, seconds=seconds)
        if run.interrupted or self.clock.left < self.short or not ran.doubts:
            return None
        self.jury.add(ran)
        if self.best()[0].grade:
            self._survey()
        return self._settle()

    def _settle(self) -> tuple[Plan, Pilot]:
        """Test the best, until one has held up. If it does not, the others get their turn."""
        while True:
            plan, pilot = self.best()
            name = pilot.method.name
            if name in self.jury.lengthened:
                return plan, pilot
            # A longer pilot shows rarer faults, and gives a better error to plan with.
            self.jury.lengthened.add(name)
            seconds = max(plan.seconds / 7, 3 * self.short * bool(plan.grade))
            self._lengthen(pilot, min(seconds, 4 * _LONGEST_PILOT))
            self.jury.judge()
            if self.plan(self.pilots[name]).grade < 2 or self.pilots[name].disputes:
                self._look_for_phases(self.pilots[name])
            if self.plan(self.pilots[name]).grade < 2:
                self._confirm(self.pilots[name])
            if self.plan(self.pilots[name]).grade:
                self._survey()

    def _outcome(self, pilot: Pilot, chosen: Pilot) -> str:
        plan = self.plan(pilot)
        best = self.plan(chosen)
        doubts = [one.reason for one in pilot.doubts] or pilot.result.reasons
        if pilot is chosen:
            cut = "; cut short, since a longer run would show its bias" if plan.cut else ""
            return ("comes closest" if plan.grade else "chosen") + cut
        if plan.grade:
            return doubts[0] if doubts else "its bias would show, or it has too little time"
        if self.jury.is_unchecked(pilot) and not self.jury.is_unchecked(chosen):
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
        found = sorted([*tried, *self.others.values()], key=lambda one: order.index(one.method))
        exact = self.jury.exact
        return [
            *found,
            *([exact.attempt] if exact and exact.attempt else []),
            *self.smaller.attempts,
        ]
