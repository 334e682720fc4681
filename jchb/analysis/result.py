"""The result of a run: estimates by name, and a verdict on them."""

from typing import Any

import numpy as np

from jchb._inputs import as_choice, as_count, as_positive
from jchb.analysis import attempts, determinants, export, report, starts
from jchb.analysis.confirmation import confirmation_of
from jchb.analysis.covariance import covariance_of
from jchb.analysis.estimates import ByName, Estimate
from jchb.analysis.evidence import Evidence, RemovedBatch
from jchb.analysis.propagation import Function, propagated, with_doubts
from jchb.analysis.record import Record
from jchb.analysis.setup import pair
from jchb.analysis.verdict import judge, overall
from jchb.samplers.checks import Finding


def _notes(evidence: Evidence, removed: tuple[RemovedBatch, ...], sound: bool) -> list[str]:
    """The lines between a result's table and its verdict."""
    notes = [] if evidence.phase is None else [f"average phase: {evidence.phase}"]
    for check in evidence.method_checks:
        notes += check.notes(evidence)
    if evidence.met.unchecked and evidence.residuals:
        listed = ", ".join(evidence.residuals)
        notes.append(f"{listed} need not vanish here: the action has a jump or a cut")
    notes += determinants.notes(evidence) + starts.notes(evidence) + attempts.lines(evidence, sound)
    for chain, first, sweeps, sigmas in removed:
        notes.append(f"removed: chain {chain}, {sweeps} sweeps from {first}, {sigmas:.1f}σ off")
    return notes


class Result(ByName[Estimate]):
    """A mapping from the names of observables to their `Estimate`, with a verdict.

    Attributes:
        verdict: "ok", "suspect" or "failed".
        reasons: why it is not "ok", and what to try; also what has weakened an "ok".
        plain: the estimates without control variates.
        path: which update ran, such as "table"; `settings` has the rest.
        skipped_fraction, softened_fraction: of the heat bath's updates.
        average_phase: an `Estimate` under reweighting, else None.
        diagnostics: the sampler's own records, such as Langevin's runaways and boundary terms.
        fields: the last configuration of each chain; with named kinds of field, a dict of those.
            None from `jchb.analyse`.
        unchecked: the checks that `jchb.analyse` could not make; empty for other runs.
        configurations: (chains, kept, *shape) if they were asked for, else None.
        chains, sweeps: their numbers, without the warm-up.
        seconds: a dict of those of the "setup" and of the "sampling".
        interrupted: whether Ctrl-C ended the run early.
        removed: the batches that `without_outliers` took out.
        attempts: what `jchb.solve` tried, each with `method`, `shape`, `verdict`, `seconds`,
            `estimates`, `outcome` and `reasons`; empty for other runs.
        confirmed_by: the independent method with which `jchb.solve` found an "ok" result to agree,
            to 1% of the observables' scale; otherwise None. `print` says on which lattice.
    """

    def __init__(self, record: Record, removed: tuple[RemovedBatch, ...] = ()) -> None:
        setup = record.setup
        space = setup.model.space
        self._record = record
        self.removed = removed
        self.settings = setup.sampler
        self.path: str = self.settings["path"]
        self.chains = setup.chains
        self.sweeps = record.tally.sweeps
        self.bin_width = record.tally.width
        self.seconds = record.seconds
        self.interrupted = record.interrupted
        self.attempts = setup.solve.attempts if setup.solve else ()
        self.unchecked = tuple(setup.unchecked or ())
        kept = record.configurations
        with np.errstate(all="ignore"):
            self.fields: Any = None if setup.unchecked else space.value(record.fields)
            self.configurations: Any = None if kept is None else space.value(kept)
            evidence = Evidence(record, removed)
            self._findings = judge(evidence)
            self._faults = evidence.faults
            self._plain = evidence.plain()
        if removed:
            self._findings.append(Finding(False, (
                f"{len(removed)} outlying batch(es) were removed on request. Rare events can carry "
                "part of an average: quote the full result beside this one."
            )))  # fmt: skip
        self.verdict = overall(self._findings)
        self.reasons = [finding.reason for finding in self._findings] + starts.caveats(evidence)
        if self.unchecked:
            self.reasons.append(f"These checks could not be made: {'; '.join(self.unchecked)}.")

        self._analysis = evidence.analysis
        self._on_axis = evidence.on_axis
        self._residuals_void = evidence.residuals_void
        columns = self._analysis.columns()
        self._named = {name: evidence.reported[at] for name, at in columns.items()}
        self.plain = {name: self._plain[at] for name, at in columns.items()}
        self.average_phase = evidence.phase
        self.skipped_fraction = float(evidence.summary.get("skipped_fraction", 0))
        self.softened_fraction = float(evidence.summary.get("softened_fraction", 0))
        self.diagnostics: dict[str, Any] = evidence.counters | evidence.checks
        for check in evidence.method_checks:
            self.diagnostics |= check.diagnostics(evidence)
        self._notes = _notes(evidence, removed, self.verdict == "ok")
        found = confirmation_of(evidence)
        self._confirmation = found if found and found.holds and self.verdict == "ok" else None
        self.confirmed_by = self._confirmation.method if self._confirmation else None

    def derivative(self, name: str, order: int = 1) -> Estimate:
        """∂ⁿ⟨name⟩ in the coupling that `sample(derivatives=n, wrt=...)` named."""
        if as_count(order, "order") > self._analysis.layout.derivatives:
            raise ValueError(
                f"that derivative was not measured: pass derivatives={order} to sample"
            )
        columns = self._analysis.columns(order)
        return self._plain[columns[as_choice("observable", name, self)]]

    def derive(self, function: Function) -> Estimate:
        """A function of the means, such as `lambda m: m["m4"] / m["m2"] ** 2`, with its error.

        It may return an array, and need not be holomorphic. Measured derivatives are in `m` under
        their printed names. Where it is too nonlinear for an error bar, there is a warning and the
        error is infinite. `tau`, `effective_samples` and `rhat` are the worst of the means read.
        """
        return self._derived(function)

    def _derived(self, function: Function, where: str = "") -> Estimate:
        found = propagated(function, self._rows(), self._analysis.least_time)
        return with_doubts(found, self.verdict, where)

    def covariance(self, name: str | Function) -> np.ndarray:
        """Of the means of an observable's n elements, or of a function as `derive` takes it.

        It is a real 2n × 2n matrix: for the real parts of the flattened array, and then for the
        imaginary parts. Its diagonal has the squares of the errors.
        """
        if callable(name):
            return covariance_of(self.derive(name))
        rows = self._rows()
        return covariance_of(rows[as_choice("observable", name, rows)])

    def without_outliers(self, sigmas: float = 8.0, observable: str = "I1") -> "Result":
        """The paper's cut: drop the batches in which Re `observable` is `sigmas` deviations off.

        A batch is a bin of `bin_width` sweeps. The new result lists them in `removed`, and is
        never "ok" if there are any.
        """
        history = self.plain[as_choice("observable", observable, self)].history.real
        if history.ndim != 2:
            raise ValueError(f"outliers are judged by a scalar observable, and {observable} is not")
        with np.errstate(all="ignore"):
            distances = abs(history - history.mean()) / history.std()
        counts = self._record.tally.counts.tolist()
        width = self.bin_width
        found = [
            RemovedBatch(chain, at * width, counts[at], float(distances[chain, at]))
            for chain, at in np.argwhere(distances > as_positive(sigmas, "sigmas")).tolist()
        ]
        return Result(self._record, (*self.removed, *found))

    def _rows(self) -> dict[str, Estimate]:
        """Everything that a report lists."""
        rows = dict(self)
        wrt = self._record.setup.wrt
        for order in range(1, self._analysis.layout.derivatives + 1):
            power = "²" if order == 2 else ""
            rows |= {f"∂{power}{name}/∂{wrt}{power}": self.derivative(name, order) for name in self}
        return rows

    def to_dict(self) -> dict[str, Any]:
        """What `jchb run --json` prints: complex numbers as [re, im], None where not finite."""

        def entry(one: Estimate, *real: str) -> dict[str, Any]:
            found = {key: np.asarray(vars(one)[key]).tolist() for key in real}
            return {"mean": pair(one.mean), "error": pair(one.error), **found}

        model = self._record.setup.model.as_json()
        phase = self.average_phase
        real = "tau", "effective_samples", "rhat"
        solved = {
            "attempts": [one._asdict() for one in self.attempts],
            "confirmed_by": self.confirmed_by,
            "confirmation": self._confirmation and self._confirmation._asdict(),
        }
        return report.strict({
            "observables": {name: entry(one, *real) for name, one in self._rows().items()},
            "verdict": self.verdict,
            "reasons": self.reasons,
            "seconds": self.seconds,
            "model": {key: model[key] for key in ("name", "shape", "couplings")},
            "sampler": self.settings,
            "chains": self.chains,
            "sweeps": self.sweeps,
            "skipped_fraction": self.skipped_fraction,
            "softened_fraction": self.softened_fraction,
            "average_phase": phase and entry(phase),
            "removed": [batch._asdict() for batch in self.removed],
            "interrupted": self.interrupted,
            **(solved if self.attempts else {}),
            **({"unchecked": list(self.unchecked)} if self.unchecked else {}),
        })  # fmt: skip

    def to_arviz(self) -> Any:
        """The histories, as `name_real` and `name_imag`, in ArviZ's container. A draw is a bin."""
        return export.to_arviz(self, self.to_dict(), self.bin_width)

    def to_pyerrors(self, name: str, ensemble: str = "jchb") -> Any:
        """A `pyerrors.CObs`, or an array of them, with a replica for each chain."""
        return export.to_pyerrors(self[name], ensemble, self.to_dict())

    def __repr__(self) -> str:
        return report.text(self.to_dict(), self._rows(), self._notes)

    def _repr_html_(self) -> str:
        return report.html(self.to_dict(), self._rows(), self._notes)
