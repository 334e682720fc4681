"""The checks that hold for any sampler, and the verdict: those and each method's own."""

import math
from collections.abc import Iterator

import numpy as np

from jchb.analysis import attempts, errors, exposure, phases, starts
from jchb.analysis.estimates import Analysis, both_parts, parts
from jchb.analysis.evidence import Evidence
from jchb.analysis.tails import Tails, tails_of
from jchb.samplers.checks import FAILED_PULL, SUSPECT_PULL, Finding, off_by

LEAST_PHASE = 6.0  # in units of its error


def _broken_chains(evidence: Evidence) -> Iterator[Finding]:
    tally, chains = evidence.record.tally, evidence.record.effort.chains
    known = [found for one in evidence.examiners if (found := one.breakdown(evidence))]
    names = [n for n, at in evidence.observed() if not np.isfinite(tally.squares[:, at]).all()]
    if known:
        yield known[0]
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


def _residuals(evidence: Evidence) -> Iterator[Finding]:
    advice = next((one.residual_advice for one in evidence.examiners), "Check the sampler.")
    pulls = {
        name: abs(evidence.pulls(columns)).max()
        for name, columns in evidence.observed()
        if name.rstrip("′") in evidence.residuals
    }
    wrong = {name: pull for name, pull in pulls.items() if pull > SUSPECT_PULL}
    if wrong:
        listed = ", ".join(f"{name} by {pull:.1f} errors" for name, pull in wrong.items())
        yield Finding(max(wrong.values()) > FAILED_PULL, (
            f"The Schwinger-Dyson equations are violated ({listed}), so the averages are not those "
            f"of this action. {advice}"
        ))  # fmt: skip


def sweeps_needed(evidence: Evidence) -> tuple[int, float, str]:
    """For the error bars to be trusted; and the longest autocorrelation time, with its name."""
    times, chains = np.nan_to_num(evidence.analysis.plain.tau), evidence.record.effort.chains
    tau, name = max((np.max(times[at]), name) for name, at in evidence.columns().items() if at.size)
    return math.ceil(max(60 * tau, 800 * tau / chains, 30)), float(tau), name


def mixing(evidence: Evidence) -> Iterator[Finding]:
    analysis, effort = evidence.analysis, evidence.record.effort
    columns = {name: at for name, at in evidence.columns().items() if at.size}
    wanted, tau, name = sweeps_needed(evidence)
    # Among many columns a few windows stay open by chance, so a tenth of them may.
    unsettled = any(np.mean(analysis.settled[both_parts(at)]) < 0.9 for at in columns.values())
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
        scalars = {name: at.item() for name, at in columns.items() if at.size == 1}
        pulls = _hot_cold_pulls(analysis, np.array(list(scalars.values())), hot)
        pull, name = max(zip(pulls, scalars, strict=True))
        reason = f"Hot and cold starts disagree on {name} by {pull:.1f} errors. Warm up longer."
        yield from off_by(pull, reason)


def _hot_cold_pulls(analysis: Analysis, columns: np.ndarray, hot: np.ndarray) -> np.ndarray:
    """For each column, the larger of those of its parts that fluctuate."""
    history = parts(analysis.plain.history[..., columns])
    groups = history[hot], history[~hot]
    error = np.hypot(*(errors.mean_error(group, analysis.least_time).error for group in groups))
    gap = groups[0].mean(axis=(0, 1)) - groups[1].mean(axis=(0, 1))
    pulls = np.nan_to_num(abs(gap) / error) * (analysis.deviation[both_parts(columns)] > 0)
    return pulls.reshape(-1, 2).max(axis=1)


def _heavy(evidence: Evidence, columns: np.ndarray) -> Tails:
    """Of the parts that fluctuate, with control variates and without.

    Those can cancel the few large values that were seen, and say nothing of the next.
    """
    varies = evidence.analysis.deviation[both_parts(columns)] > 0
    plain, reported = (
        parts(one.history[..., columns])[..., varies]
        for one in (evidence.analysis.plain, evidence.reported)
    )
    changed = np.any(plain != reported, axis=(0, 1))
    return tails_of(np.concatenate([plain, reported[..., changed]], axis=-1))


def _tails(evidence: Evidence) -> Iterator[Finding]:
    found = {name: _heavy(evidence, columns) for name, columns in evidence.measured()}
    if heavy := {name: tails for name, tails in found.items() if tails.heavy.any()}:
        shape = max(tails.shape[tails.heavy].max() for tails in heavy.values())
        events = min(tails.events[tails.heavy].min() for tails in heavy.values())
        yield Finding(False, (
            f"The distribution of {', '.join(heavy)} has heavy tails: its Pareto shape is up to "
            f"{shape:.2f}, and about {events:.0f} batch(es) hold its variance. Values larger than "
            "any seen may carry the average. Run longer, or try a weaker coupling or another "
            "method."
        ))  # fmt: skip


def _unmeasured(evidence: Evidence) -> Iterator[Finding]:
    setup = evidence.record.setup
    if "constant" not in setup:  # the file does not say what is constant by construction
        return
    names = [
        name
        for name in setup["signatures"]["observables"]
        if name in evidence.columns() and name not in evidence.residuals
        if np.any(evidence.never_varied(name) & ~np.array(setup["constant"].get(name, False)))
    ]
    if names:
        yield Finding(False, (
            f"The observable {', '.join(names)} never varied, so it has not been measured: an "
            "event too rare for this run can change it, and no error bar shows that. Run longer."
        ))  # fmt: skip


def _phase(evidence: Evidence) -> Iterator[Finding]:
    phase = evidence.phase
    if phase and not abs(phase.mean) > (least := 2**0.5 * LEAST_PHASE * abs(phase.error)):
        resolved = abs(phase.mean) > least / 2
        yield Finding(not resolved, (
            f"The average phase, {phase}, is {'barely' if resolved else 'not'} resolved from zero. "
            "Reweighting then drifts towards the averages without the phase, with error bars that "
            "do not show it. Use a smaller lattice, or a complex sampler whose own verdict is ok."
            + "".join(one.phase_advice(evidence, least) for one in evidence.examiners)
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
    cure = "Plain jchb.reweighting stays on the real axis, and is right for any of these."
    factor = " A determinant or a measure needs no logarithm, and so no cut: give it as weight=."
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
        yield Finding(any(one.samples_axis for one in evidence.examiners), (
            "The weight jumps across a cut on the real axis, as with a θ term. A complex sampler "
            f"does not feel a jump, so its averages can be those of another action. {cure}{factor}"
        ))  # fmt: skip
    elif met.unchecked:
        yield Finding(False, (
            "The fields reach a pole or a cut of the weight itself, so the sampler may be wrong "
            f"and the residuals cannot check it. {cure}{factor}"
        ))  # fmt: skip
    names = [n for n in about["observables"] if evidence.fraction(exposure.counter_of(n))]
    names = [] if evidence.on_axis else names
    if met.action_in_reach:
        names += ["action"] * (not (about["integrates_action"] or about.get("own_observables")))
        names += [f"∂S/∂{evidence.record.setup['wrt']}"] * about["wrt_singular"]
    if listed := ", ".join(dict.fromkeys(names)):
        yield Finding(False, (
            f"The fields reach a pole or a cut of {listed}, so averages of that are not "
            f"those on the real axis. Other observables are not affected. {cure}"
            + factor * ("action" in names and about["action"])
        ))  # fmt: skip


def _observables(evidence: Evidence) -> Iterator[Finding]:
    spoiled = {} if evidence.on_axis else evidence.record.setup["not_holomorphic"]
    for name, cause in spoiled.items():
        yield Finding(False, (
            f"The observable {name} is not holomorphic (it uses {cause}), so its average describes "
            "the sampler and not the model. Write it as an analytic function of the field, or "
            "use jchb.reweighting, without integrate or a contour."
        ))  # fmt: skip


def _unknown_operations(evidence: Evidence) -> Iterator[Finding]:
    unknown = {} if evidence.on_axis else evidence.record.setup.get("unknown", {})
    for function, names in unknown.items():
        yield Finding(False, (
            f"The {function} uses {names}, and jchb does not know whether that is holomorphic, or "
            "where it has poles and cuts. Write it with other operations, or use "
            "jchb.reweighting, without integrate or a contour."
        ))  # fmt: skip


def _vanishing(evidence: Evidence) -> Iterator[Finding]:
    """The entries of a user's `Info.checks`."""
    judged = {exposure.CLEARED}.union(*(one.judged for one in evidence.examiners))
    for name in (name for name in evidence.checks if name not in judged):
        pull = evidence.check_pulls(name).max(initial=0)
        if pull > SUSPECT_PULL + 1 or not np.isfinite(evidence.checks[name].mean).all():
            yield Finding(pull > FAILED_PULL + 2, (
                f"The sampler's check {name} should vanish, and is {evidence.checks[name]}."
            ))  # fmt: skip


def of_length(evidence: Evidence) -> Iterator[Finding]:
    """The findings that a longer run may cure."""
    yield from _phase(evidence)
    if not any(_broken_chains(evidence)):
        yield from mixing(evidence)


def judge(evidence: Evidence) -> list[Finding]:
    """Every finding, the gravest first. The statistics of broken chains are left out."""
    findings = [*_broken_chains(evidence)]
    intact = not findings
    statistical = _residuals, mixing, phases.findings, starts.findings, _tails, _unmeasured
    statistical += _vanishing, _observables  # type: ignore[assignment]
    for check in (_phase, *statistical * intact, _singularities, _unknown_operations):
        findings.extend(check(evidence))
    for examiner in evidence.examiners:
        findings.extend(examiner.findings(evidence, intact))
    findings.extend(Finding(*stored) for stored in evidence.record.findings)
    findings.extend(attempts.findings(evidence, intact))
    findings.extend(attempts.conclusion(evidence, findings))
    return sorted(findings, key=lambda finding: not finding.failed)


def overall(findings: list[Finding]) -> str:
    return "failed" if any(f.failed for f in findings) else "suspect" if findings else "ok"
