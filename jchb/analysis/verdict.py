"""One verdict for every sampler: each check below gives its reasons, and what to try next."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jchb.analysis import errors, watch
from jchb.analysis.estimates import Analysis, Estimate, parts
from jchb.analysis.record import Record
from jchb.samplers.criteria import CUTOFFS, DRIFT_EDGES

SUSPECT_PULL, FAILED_PULL = 3.5, 6.0
LEAST_PHASE = 6.0  # in units of its error
# Bias, in units of an observable's fluctuation at one site, per unit fraction of updates. Against
# exact values it is about 0.4 for softened updates, and for skipped ones 5 on the line and up to 80
# on the circle, where observables grow exponentially off the axis.
SKIP_BIAS, SOFTENED_BIAS = {"line": 10.0, "circle": 150.0}, 0.8
# No method is the cure for another: which is better depends on the model and the coupling.
_OTHERS = (
    "Compare with jchb.reweighting or jchb.exact on a smaller lattice, and prefer another method "
    "only if its own verdict is ok."
)
_RELAX = "update=table(atoms(relaxation=0.8)) from jchb.samplers"


class Finding(NamedTuple):
    failed: bool | np.bool_  # otherwise suspect
    reason: str


@dataclasses.dataclass(frozen=True)
class Evidence:
    record: Record
    analysis: Analysis
    reported: Estimate  # all columns, as the user sees them
    counters: dict[str, np.ndarray]  # averages per sweep, a row a chain
    phase: Estimate | None
    met: watch.Exposure
    real_fields: bool

    @property
    def is_langevin(self) -> bool:
        """Also if it is wrapped in a user's sampler that passes its records on."""
        layout = self.analysis.layout
        return ("drift", (len(DRIFT_EDGES) + 1,)) in layout.counters and (
            {"boundary", "cycle", "runaway"} <= {*dict(layout.checks), *self.counters}
        )

    @property
    def method(self) -> str:
        return self.record.setup["sampler"]["method"]

    @property
    def path(self) -> str:
        return self.record.setup["sampler"]["path"]

    def fraction(self, name: str) -> float:
        return float(np.mean(self.counters.get(name, 0.0)))

    def columns(self, order: int = 0) -> dict[str, np.ndarray]:
        """Those of the observables, less the residuals that say nothing in this run."""
        void = self.met.unchecked or (order and self.met.cleared)
        left_out = self.record.setup["model"]["residuals"] if void else ()
        found = self.analysis.columns(order)
        return {name: at.ravel() for name, at in found.items() if name not in left_out}

    def observed(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each observable and derivative by name, with its columns."""
        for order in range(self.analysis.layout.derivatives + 1):
            for name, columns in self.columns(order).items():
                yield name + "′" * order, columns

    def pulls(self, columns: np.ndarray) -> np.ndarray:
        """Signed distances from zero in errors, for the real and imaginary part of each column."""
        plain, columns = self.analysis.plain, np.ravel(columns)
        floor = max(20 * self.analysis.rounding, 1e-11)
        return np.nan_to_num(
            parts(plain.mean[columns]) / np.hypot(parts(plain.error[columns]), floor)
        )


def _both(columns: np.ndarray) -> np.ndarray:
    """The positions of the real and imaginary parts of complex columns."""
    return (2 * columns[:, None] + np.arange(2)).ravel()


def _broken_chains(evidence: Evidence) -> Iterator[Finding]:
    tally, chains = evidence.record.tally, evidence.record.effort.chains
    lost = int(np.sum(evidence.counters.get("runaway", 0.0) > 0))
    names = [
        name for name, at in evidence.observed() if not np.isfinite(tally.squares[:, at]).all()
    ]
    if lost:
        yield Finding(True, (
            f"{lost} of {chains} chains ran away. Try a smaller step; if they still do, complex "
            "Langevin does not work here. " + _OTHERS
        ))  # fmt: skip
    elif names:
        yield Finding(True, (
            f"Values of {', '.join(names)} are not finite: the chains diverged, or an observable "
            "overflows or is undefined. Try a weaker coupling or a more damped schedule, or "
            "float64 with jax.config.update('jax_enable_x64', True)."
        ))  # fmt: skip
    elif evidence.analysis.frozen.any():
        yield Finding(True, (
            f"{evidence.analysis.frozen.sum()} of {chains} chains are frozen: their measurements "
            "stopped changing, so every update is being skipped or rejected. Try another method."
        ))  # fmt: skip


_RESIDUAL_ADVICE = {
    "heat-bath": "Try a lazier schedule, a weaker coupling, or a longer warm-up.",
    "langevin": "Halve the step; if that changes nothing, complex Langevin is wrong here.",
    "reweighting": "The sampled weight misses the region that matters: try a smaller lattice.",
}


def _residuals(evidence: Evidence) -> Iterator[Finding]:
    residuals = evidence.record.setup["model"]["residuals"]
    pulls = {
        name: abs(evidence.pulls(columns)).max()
        for name, columns in evidence.observed()
        if name.rstrip("′") in residuals
    }
    wrong = {name: pull for name, pull in pulls.items() if pull > SUSPECT_PULL}
    if wrong:
        listed = ", ".join(f"{name} by {pull:.1f} errors" for name, pull in wrong.items())
        yield Finding(max(wrong.values()) > FAILED_PULL, (
            f"The Schwinger-Dyson equations are violated ({listed}), so the averages are not those "
            f"of this action. {_RESIDUAL_ADVICE.get(evidence.method, 'Check the sampler.')}"
        ))  # fmt: skip


def _bias_in_errors(evidence: Evidence, harm: float) -> tuple[float, str]:
    """The observable that suffers most if each is off by `harm` times its spread at one site."""
    shift = harm * math.sqrt(math.prod(evidence.record.setup["model"]["shape"]))
    worst = 0.0, "every average"
    for name, at in evidence.columns().items():
        deviation = evidence.analysis.deviation[_both(at.ravel())]
        ratios = shift * deviation / parts(evidence.reported.error[at.ravel()])
        worst = max(worst, (np.nan_to_num(ratios, posinf=0).max(initial=0), name))
    return worst


def _step_size(evidence: Evidence) -> Iterator[Finding]:
    worst, culprit = _bias_in_errors(evidence, evidence.fraction("step_bias"))
    if worst > 2:
        yield Finding(worst > 20, (
            f"The step is too large for errors this small: it may bias {culprit} by {worst:.1f} "
            "errors. Use a smaller one, or measure the bias with jchb.step_size_bias."
        ))  # fmt: skip


def _skips(evidence: Evidence) -> Iterator[Finding]:
    outside, softened = evidence.fraction("outside"), evidence.fraction("softened")
    skipped = outside + evidence.fraction("unrepresentable")
    per_skip = SKIP_BIAS[evidence.record.setup["model"]["domain"]]
    harm = per_skip * skipped + SOFTENED_BIAS * softened
    worst, culprit = _bias_in_errors(evidence, harm)
    if worst > 2 or harm > 0.05:
        filling = evidence.record.setup["sampler"].get("filling", "")
        cure = _RELAX if filling.startswith("Atoms(") else "a lazier schedule"
        advice = (
            "Widen the table with jchb.samplers.table(extent=...)."
            if per_skip * outside > harm / 2 and softened < outside and evidence.path == "table"
            else f"The conditionals come near the zeros of their norm: try {cure} or a weaker "
            "coupling, and compare with jchb.langevin."
        )
        yield Finding(worst > 20 or harm > 0.05, (
            f"A fraction {skipped:.1e} of the updates was skipped and {softened:.1e} softened, "
            f"which may bias {culprit} by {worst:.1f} errors. {advice}"
        ))  # fmt: skip


def _mixing(evidence: Evidence) -> Iterator[Finding]:
    analysis, effort = evidence.analysis, evidence.record.effort
    columns = {name: at for name, at in evidence.columns().items() if at.size}
    tau, name = max((np.max(analysis.plain.tau[at]), name) for name, at in columns.items())
    wanted = math.ceil(max(60 * tau, 800 * tau / effort.chains, 30))
    # Among many columns a few windows stay open by chance, so a tenth of them may.
    unsettled = any(np.mean(analysis.settled[_both(at)]) < 0.9 for at in columns.values())
    if effort.sweeps < wanted or unsettled:
        yield Finding(False, (
            f"The run is too short to trust its error bars: {effort.sweeps} sweeps, and {name} has "
            f"an autocorrelation time of at least {tau:.1f}. Run "
            f"{max(wanted, 4 * effort.sweeps * unsettled)} sweeps or more."
        ))  # fmt: skip
        if effort.sweeps < 30:
            return
    rhat, name = max((np.max(analysis.plain.rhat[at]), name) for name, at in columns.items())
    if rhat > 1.05:
        yield Finding(rhat > 1.5, (
            f"The chains have not mixed: R̂ of {name} is {rhat:.2f}. Lengthen the warm-up and the "
            "run; if it stays high, the chains are stuck in different phases."
        ))  # fmt: skip
    hot = effort.hot(np.arange(effort.chains))
    if hot.any() and not hot.all():
        scalars = {name: at for name, at in columns.items() if at.size == 1}
        pull, name = max((_hot_cold_pull(analysis, at, hot), name) for name, at in scalars.items())
        if pull > SUSPECT_PULL + 1:
            yield Finding(pull > FAILED_PULL + 2, (
                f"Hot and cold starts disagree on {name} by {pull:.1f} errors. Warm up longer."
            ))  # fmt: skip


def _hot_cold_pull(analysis: Analysis, columns: np.ndarray, hot: np.ndarray) -> float:
    history = parts(analysis.plain.history[..., columns])[
        ..., analysis.deviation[_both(columns)] > 0
    ]
    groups = history[hot], history[~hot]
    error = np.hypot(*(errors.mean_error(group, analysis.least_time).error for group in groups))
    gap = groups[0].mean(axis=(0, 1)) - groups[1].mean(axis=(0, 1))
    return float(np.nan_to_num(abs(gap) / error).max(initial=0))


def _tails(evidence: Evidence) -> Iterator[Finding]:
    """An error bar that rests on a handful of events says nothing of the next, larger one."""
    heavy = {}
    for name, columns in evidence.observed():
        history = parts(evidence.analysis.plain.history[..., columns])
        history = history[..., evidence.analysis.deviation[_both(columns)] > 0]
        squares = ((history - history.mean(axis=(0, 1))) ** 2).reshape(
            evidence.analysis.counts.size, -1
        )
        share = np.nan_to_num(squares.max(axis=0) / squares.sum(axis=0)).max(initial=0)
        if share > 0.4 and share * len(squares) > 8**2:
            heavy[name] = share
    if heavy:
        yield Finding(False, (
            f"The distribution of {', '.join(heavy)} has heavy tails: one batch holds "
            f"{max(heavy.values()):.0%} of the variance, so errors and checks are unreliable. Run "
            "longer, or try a weaker coupling or another method."
        ))  # fmt: skip


def _phase(evidence: Evidence) -> Iterator[Finding]:
    phase = evidence.phase
    if phase is not None and not abs(phase.mean) > 2 * LEAST_PHASE * abs(phase.error) / 2**0.5:
        resolved = abs(phase.mean) > LEAST_PHASE * abs(phase.error) / 2**0.5
        yield Finding(not resolved, (
            f"The average phase, {phase}, is {'barely' if resolved else 'not'} resolved from zero. "
            "Reweighting then drifts towards the averages without the phase, with error bars that "
            "do not show it. Use a smaller lattice, or a complex sampler whose own verdict is ok."
        ))  # fmt: skip


def drift_exponent(counts: np.ndarray) -> float:
    """Hill's estimate of α in P(drift > u) ∝ u^(−α), from the top 0.5% and at least 30 events."""
    above = np.cumsum(counts[::-1])[::-1]
    first = int(np.sum(above >= max(30, above[0] / 200))) - 1
    if first < 1 or above[first] > above[0] / 3:
        return math.inf
    # In logarithmic bins a power law is a geometric distribution.
    excess = np.average(np.arange(len(counts) - first), weights=counts[first:])
    return (
        math.log1p(1 / excess) / math.log(DRIFT_EDGES[1] / DRIFT_EDGES[0]) if excess else math.inf
    )


def _langevin(evidence: Evidence) -> Iterator[Finding]:
    if not evidence.is_langevin:
        return
    alternative = f"Complex Langevin is not to be trusted here without a check. {_OTHERS}"
    if evidence.met.cleared:
        yield Finding(False, (
            "The process comes near a zero of the weight, where the drift has a pole, or passes "
            f"beyond one. {alternative}"
        ))  # fmt: skip
    exponent = drift_exponent(evidence.counters["drift"].sum(axis=0) * evidence.record.tally.sweeps)
    if exponent < 3:
        yield Finding(exponent < 1.5, (
            f"The drift has a power-law tail, with exponent {exponent:.1f}, where it must fall "
            f"faster than any power. {alternative}"
        ))  # fmt: skip
    checks = evidence.analysis.check_columns()
    terms = evidence.analysis.plain.mean[checks["boundary"]]
    clear = abs(evidence.pulls(checks["boundary"])).reshape(-1, 2).max(axis=1) > FAILED_PULL
    noise = abs(evidence.analysis.plain.error[checks["boundary"]])
    for i in range(len(CUTOFFS) - 1):
        flat = clear[i] and clear[i + 1] and abs(terms[i + 1] - terms[i]) < 0.25 * abs(terms[i])
        if flat and np.all(abs(terms[i:]) + 3 * noise[i:] > abs(terms[i]) / 2):
            yield Finding(False, (
                f"The boundary term levels off at {abs(terms[i]):.2g} instead of vanishing. Halve "
                f"the step; if it stays, the field spreads too far into the plane. {alternative}"
            ))  # fmt: skip
            break
    pull = abs(evidence.pulls(checks["cycle"])).max()
    if pull > SUSPECT_PULL + 1:
        yield Finding(pull > FAILED_PULL + 2, (
            f"A site's averages differ by {pull:.1f} errors from its integral over the real axis: "
            f"the process has settled on another contour, or the step is too large. {alternative}"
        ))  # fmt: skip


def _singularities(evidence: Evidence) -> Iterator[Finding]:
    about, met = evidence.record.setup.get("singular"), evidence.met
    if about is None:
        return
    if met.action.jump and about["wrt_moves"]:
        yield Finding(False, (
            f"The weight has a jump that moves with {evidence.record.setup['wrt']}, and the "
            "derivatives leave that out. Take differences of runs instead."
        ))  # fmt: skip
    if met.real_fields:
        return
    cure = "jchb.reweighting stays on the real axis, and is right for any of these."
    if not about["watched"]:
        yield Finding(False, (
            "The action or an observable has poles or cuts, and this run began under a release "
            "that did not watch them. Start it again, with another checkpoint."
        ))  # fmt: skip
        return
    if about["steps"]:
        yield Finding(False, (
            f"The action is not holomorphic (it uses {about['steps']}), and a complex sampler "
            f"does not feel its jumps. {cure}"
        ))  # fmt: skip
    elif met.action.jump:
        yield Finding(evidence.is_langevin, (
            "The weight jumps across a cut on the real axis, as with a θ term. A complex sampler "
            f"does not feel a jump, so its averages can be those of another action. {cure}"
        ))  # fmt: skip
    elif met.unchecked:
        yield Finding(False, (
            "The fields reach a pole or a cut of the weight itself, so the sampler may be wrong "
            f"and the residuals cannot check it. {cure}"
        ))  # fmt: skip
    names = [n for n in about["observables"] if evidence.fraction(watch.counter_of(n))]
    names = [] if evidence.real_fields else names
    if met.action_in_reach:
        names += ["action"] * (not about["integrates_action"])
        names += [f"∂S/∂{evidence.record.setup['wrt']}"] * about["wrt_singular"]
    if names:
        yield Finding(False, (
            f"The fields reach a pole or a cut of {', '.join(names)}, so averages of that are not "
            f"those on the real axis. Other observables are not affected. {cure}"
        ))  # fmt: skip


def _observables(evidence: Evidence) -> Iterator[Finding]:
    spoiled = {} if evidence.real_fields else evidence.record.setup["not_holomorphic"]
    for name, cause in spoiled.items():
        yield Finding(False, (
            f"The observable {name} is not holomorphic (it uses {cause}), so its average describes "
            "the sampler and not the model. Write it as an analytic function of the field, or "
            "use jchb.reweighting."
        ))  # fmt: skip
    for name, bias in evidence.record.truncation.items():
        error = np.max(abs(evidence.reported.error[evidence.analysis.columns()[name]]))
        if bias == math.inf:
            yield Finding(False, (
                f"How much the table's atoms bias the observable {name} could not be estimated. "
                "Compare with update=jchb.samplers.fft()."
            ))  # fmt: skip
        elif bias > error:
            yield Finding(False, (
                f"The observable {name} depends on higher moments of a site than the table's atoms "
                f"match, which may bias it by {bias:.1g}. Raise the table's order, or use "
                "update=jchb.samplers.fft()."
            ))  # fmt: skip


def judge(evidence: Evidence) -> list[Finding]:
    """Every finding, the gravest first. The statistics of broken chains are left out."""
    findings = [*_broken_chains(evidence)]
    statistical = () if findings else (_residuals, _mixing, _tails, _step_size, _observables)
    for check in (_phase, *statistical, _singularities, _skips, _langevin):
        findings.extend(check(evidence))
    return sorted(findings, key=lambda finding: not finding.failed)


def overall(findings: list[Finding]) -> str:
    return "failed" if any(f.failed for f in findings) else "suspect" if findings else "ok"
