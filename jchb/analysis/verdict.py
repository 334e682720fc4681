"""The checks that hold for any sampler, and the verdict: those and each method's own."""

import math
from collections.abc import Iterator

import numpy as np

from jchb.analysis import attempts, determinants, errors, exposure, phases, screen, starts
from jchb.analysis.estimates import Analysis, both_parts, parts
from jchb.analysis.evidence import Evidence
from jchb.analysis.setup import Singularities
from jchb.analysis.tails import Tails, tails_of
from jchb.samplers.checks import (
    FAILED_LARGEST,
    SUSPECT_BIAS,
    SUSPECT_LARGEST,
    SUSPECT_PULL,
    Finding,
    off_by,
)

# A run's errors are trusted if each chain is so many autocorrelation times long, all together are
# so many, and it has so many sweeps. The error of an error is then about a tenth.
_TIMES_EACH = 60
_TIMES_IN_ALL = 800
_FEWEST_SWEEPS = 30
_SUSPECT_RHAT = 1.05
_FAILED_RHAT = 1.5

_ON_THE_AXIS = "Plain jchb.reweighting stays on the real axis, and is right for any of these."
_AS_WEIGHT = " A determinant or a measure needs no logarithm, and so no cut: give it as weight=."


def _broken_chains(evidence: Evidence) -> Iterator[Finding]:
    known = [found for one in evidence.method_checks if (found := one.breakdown(evidence))]
    frozen = evidence.analysis.frozen
    if known:
        yield known[0]
    elif evidence.faults.not_finite:
        yield Finding(True, (
            f"Values of {', '.join(evidence.not_finite())} are not finite: the chains diverged, or "
            "an observable overflows or is undefined. Try a weaker coupling or a more damped "
            "schedule, or float64 with jax.config.update('jax_enable_x64', True)."
        ))  # fmt: skip
    elif frozen.any():
        yield Finding(True, (
            f"{frozen.sum()} of {len(frozen)} chains are frozen: their measurements "
            "stopped changing, so every update is being skipped or rejected. Try another method."
        ))  # fmt: skip


def _residuals(evidence: Evidence) -> Iterator[Finding]:
    cures = (one.residual_advice for one in evidence.method_checks if one.residual_advice)
    wrong = {name: pull for name, pull in evidence.residual_pulls().items() if pull > SUSPECT_PULL}
    if wrong:
        listed = ", ".join(f"{name} by {pull:.1f} errors" for name, pull in wrong.items())
        yield Finding(evidence.faults.residuals_violated, (
            f"The Schwinger-Dyson equations are violated ({listed}), so the averages are not those "
            f"of this action. {next(cures, 'Check the sampler.')}"
        ))  # fmt: skip


def sweeps_needed(evidence: Evidence) -> tuple[int, float, str]:
    """For the error bars to be trusted; and the longest autocorrelation time, with its name."""
    times = np.nan_to_num(evidence.analysis.plain.tau)
    chains = evidence.record.effort.chains
    tau, name = max((np.max(times[at]), name) for name, at in evidence.columns().items() if at.size)
    return (
        math.ceil(max(_TIMES_EACH * tau, _TIMES_IN_ALL * tau / chains, _FEWEST_SWEEPS)),
        float(tau),
        name,
    )


def worst_rhat(evidence: Evidence) -> tuple[float, str]:
    rhat = evidence.analysis.plain.rhat
    return max((np.max(rhat[at]), name) for name, at in evidence.columns().items() if at.size)


def mixing(evidence: Evidence) -> Iterator[Finding]:
    analysis = evidence.analysis
    effort = evidence.record.effort
    for check in evidence.method_checks:
        yield from check.too_short(evidence)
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
        if effort.sweeps < _FEWEST_SWEEPS:
            return
    rhat, name = worst_rhat(evidence)
    if rhat > _SUSPECT_RHAT:
        yield Finding(rhat > _FAILED_RHAT, (
            f"The chains have not mixed: R̂ of {name} is {rhat:.2f}. Lengthen the warm-up and the "
            "run; if it stays high, the chains are stuck in different phases. "
            f"{phases.crossing_advice(evidence)}"
        ))  # fmt: skip
    yield from determinants.sectors(evidence)
    hot = effort.hot(np.arange(effort.chains))
    if hot.any() and not hot.all():
        scalars = {name: at.item() for name, at in columns.items() if at.size == 1}
        pulls = _hot_cold_pulls(analysis, np.array(list(scalars.values())), np.asarray(hot))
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


def _residuals_without_mean(evidence: Evidence) -> Iterator[Finding]:
    """A complex sampler rests on the integration by parts that makes the residuals vanish.

    If they have no mean, that fails, and their errors are too large for the violation to show.
    """
    if evidence.on_axis or evidence.met.real_fields or evidence.record.tally.weighted:
        return
    columns = evidence.columns()
    found = {
        name: _heavy(evidence, columns[name]) for name in columns if name in evidence.residuals
    }
    if wild := {name: tails.shape.max() for name, tails in found.items() if tails.no_mean.any()}:
        yield Finding(False, (
            f"The residual {', '.join(wild)} has a tail so heavy that it has no mean: its Pareto "
            f"shape is up to {max(wild.values()):.2f}. So the Schwinger-Dyson equations cannot "
            "be checked, and a boundary term may bias every average. Compare with reweighting."
        ))  # fmt: skip


def _unmeasured(evidence: Evidence) -> Iterator[Finding]:
    constant = evidence.setup.constant
    signatures = evidence.setup.signatures
    if constant is None or signatures is None:  # the file does not say what cannot vary
        return
    names = [
        name
        for name in signatures.observables
        if name in evidence.columns() and name not in evidence.residuals
        if np.any(evidence.never_varied(name) & ~np.array(constant.get(name, False)))
    ]
    if names:
        yield Finding(False, (
            f"The observable {', '.join(names)} never varied, so it has not been measured: an "
            "event too rare for this run can change it, and no error bar shows that. Run longer."
        ))  # fmt: skip


def _phase(evidence: Evidence) -> Iterator[Finding]:
    phase = evidence.phase
    if phase and not abs(phase.mean) > (least := 2**0.5 * screen.LEAST_PHASE * abs(phase.error)):
        lost = evidence.faults.phase_lost
        instead = ", or a complex sampler whose own verdict is ok" if evidence.continuous else ""
        yield Finding(lost, (
            f"The average phase, {phase}, is {'not' if lost else 'barely'} resolved from zero. "
            "Reweighting then drifts towards the averages without the phase, with error bars that "
            f"do not show it. Use a smaller lattice{instead}."
            + "".join(one.phase_advice(evidence, least) for one in evidence.method_checks)
        ))  # fmt: skip


def _singular_action(evidence: Evidence, about: Singularities) -> Iterator[Finding]:
    if about.steps:
        yield Finding(False, (
            f"The action is not holomorphic (it uses {about.steps}), and a complex sampler "
            f"does not feel its jumps. {_ON_THE_AXIS}"
        ))  # fmt: skip
    elif evidence.faults.unfelt_jump:
        yield Finding(evidence.traits.exact_if_real, (
            "The weight jumps across a cut on the real axis, as with a θ term. A complex sampler "
            "does not feel a jump, so its averages can be those of another action. "
            f"{_ON_THE_AXIS}{_AS_WEIGHT}"
        ))  # fmt: skip
    elif evidence.met.unchecked:
        yield Finding(False, (
            "The fields reach a pole or a cut of the weight itself, so the sampler may be wrong "
            f"and the residuals cannot check it. {_ON_THE_AXIS}{_AS_WEIGHT}"
        ))  # fmt: skip


def _singular_observables(evidence: Evidence, about: Singularities) -> Iterator[Finding]:
    spoiled = exposure.spoiled(about, evidence.met, evidence.fractions, evidence.on_axis)
    names = [name for name, wrong in spoiled.items() if wrong]
    for name in () if evidence.on_axis else about.by_share or ():
        harm = exposure.SHARE_BIAS * evidence.fraction(exposure.counter_of(name))
        bias = evidence.bias_from_faulty_updates(harm).ratios.get(name, 0)
        if bias > SUSPECT_BIAS and name not in names:
            names.append(name)
    if evidence.met.action_in_reach and about.wrt_singular:
        names.append(f"∂S/∂{evidence.setup.wrt}")
    if names:
        cure = _ON_THE_AXIS + (_AS_WEIGHT if "action" in names and about.action else "")
        yield Finding(False, (
            f"The fields reach a pole or a cut of {', '.join(names)}, so averages of that are not "
            f"those on the real axis. Other observables are not affected. {cure}"
        ))  # fmt: skip


def _singularities(evidence: Evidence) -> Iterator[Finding]:
    if (about := evidence.setup.singular) is None:
        return
    if evidence.met.action.jump and about.wrt_moves:
        yield Finding(False, (
            f"The weight has a jump that moves with {evidence.setup.wrt}, and the "
            "derivatives leave that out. Take differences of runs instead."
        ))  # fmt: skip
    if evidence.met.real_fields:
        return
    if not about.watched and (about.action or about.observables):
        yield Finding(False, (
            "The action or an observable has poles or cuts, and this run began under a release "
            "that did not watch them. Start it again, with another checkpoint."
        ))  # fmt: skip
        return
    yield from _singular_action(evidence, about)
    yield from _singular_observables(evidence, about)


def _observables(evidence: Evidence) -> Iterator[Finding]:
    spoiled = {} if evidence.on_axis else evidence.setup.not_holomorphic
    for name, cause in spoiled.items():
        yield Finding(False, (
            f"The observable {name} is not holomorphic (it uses {cause}), so its average describes "
            "the sampler and not the model. Write it as an analytic function of the field, or "
            "use jchb.reweighting, without integrate or a contour."
        ))  # fmt: skip


def _unknown_operations(evidence: Evidence) -> Iterator[Finding]:
    unknown = {} if evidence.on_axis else evidence.setup.unknown or {}
    for function, names in unknown.items():
        yield Finding(False, (
            f"The {function} uses {names}, and jchb does not know whether that is holomorphic, or "
            "where it has poles and cuts. Write it with other operations, or use "
            "jchb.reweighting, without integrate or a contour."
        ))  # fmt: skip


def _vanishing(evidence: Evidence) -> Iterator[Finding]:
    """The entries of a user's `Info.checks`."""
    for name in screen.unjudged(evidence.method_checks, evidence.record.layout):
        pull = evidence.check_pulls(name).max(initial=0)
        if pull > SUSPECT_LARGEST or not np.isfinite(evidence.checks[name].mean).all():
            yield Finding(pull > FAILED_LARGEST, (
                f"The sampler's check {name} should vanish, and is {evidence.checks[name]}."
            ))  # fmt: skip


def _densities(evidence: Evidence) -> Iterator[Finding]:
    """For a positive weight on the real axis, all densities are the same one."""
    if evidence.traits.samples == "several" and (
        evidence.record.tally.weighted or not evidence.real
    ):
        yield Finding(False, (
            "The sampler holds parts that sample different densities, such as the complex weight "
            "and its modulus. Run in turn, they sample neither. If it does not run them so, say "
            "what it does with an attribute traits."
        ))  # fmt: skip


def of_length(evidence: Evidence) -> Iterator[Finding]:
    """The findings that a longer run may cure."""
    yield from _phase(evidence)
    if not any(_broken_chains(evidence)):
        yield from mixing(evidence)


def of_warming(evidence: Evidence) -> Iterator[Finding]:
    """The findings that sound chains give too, while they are still leaving their start."""
    if not any(_broken_chains(evidence)):
        yield from _residuals(evidence)
        yield from _tails(evidence)
        yield from _residuals_without_mean(evidence)


# Checks of the statistics, which mean nothing if the chains are broken.
_STATISTICAL = (
    _residuals,
    mixing,
    phases.findings,
    starts.findings,
    _tails,
    _residuals_without_mean,
    _unmeasured,
    _vanishing,
    _observables,
)


def judge(evidence: Evidence) -> list[Finding]:
    """Every finding, the gravest first."""
    findings = [*_broken_chains(evidence)]
    intact = not findings
    statistical = _STATISTICAL if intact else ()
    for general in (_phase, *statistical, _singularities, _unknown_operations, _densities):
        findings.extend(general(evidence))
    findings.extend(determinants.findings(evidence))
    for check in evidence.method_checks:
        findings.extend(check.findings(evidence, intact))
    findings.extend(Finding(*stored) for stored in evidence.record.findings)
    findings.extend(attempts.findings(evidence, intact))
    findings = findings or screen.as_findings(evidence.faults)
    findings.extend(attempts.conclusion(evidence, findings))
    return sorted(findings, key=lambda finding: not finding.failed)


def overall(findings: list[Finding]) -> str:
    return "failed" if any(f.failed for f in findings) else "suspect" if findings else "ok"
