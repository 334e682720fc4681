"""How a sampler takes part in the verdict on its own runs."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

SUSPECT_PULL, FAILED_PULL = 3.5, 6.0
SUSPECT_BIAS, FAILED_BIAS = 2.0, 20.0  # an estimated bias, in errors
DRAWN = "residuals of the draws"  # a check: those of sites that are integrated out
# No method is the cure for another: which is better depends on the model and the coupling.
COMPARE = (
    "Compare with jchb.reweighting or jchb.exact on a smaller lattice, and prefer another method "
    "only if its own verdict is ok."
)


class Finding(NamedTuple):
    """One reason for a verdict: "failed" if `failed`, else "suspect"."""

    failed: Any
    reason: str


def off_by(pull: float, reason: str) -> list[Finding]:
    """A finding if `pull`, the largest of several, is too many errors to be chance."""
    return [Finding(pull > FAILED_PULL + 2, reason)] if pull > SUSPECT_PULL + 1 else []


class Examiner:
    """The checks and the advice of one method.

    It knows a run by what the run recorded. So it also judges a loaded file, and a user's sampler
    that wraps the method and passes its records on. `evidence` is an `analysis.Evidence`.
    """

    marks: tuple[str, ...]  # scalar entries of `Info.counters`, any of which tells its runs
    residual_advice: str  # for when the Schwinger-Dyson equations are violated
    judged: tuple[str, ...] = ()  # the entries of `Info.checks` that `findings` sees to
    vanishing: tuple[str, ...] = ()  # those of them that `expectation` tests against zero
    # Whether fields that stay real sample the real axis itself, and then feel jumps of the weight.
    # The heat bath's atoms can be real too, but they match only the low moments.
    samples_axis = feels_jumps = False

    def recognises(self, counters: Mapping[str, Any], checks: Mapping[str, Any]) -> bool:
        """From the shapes of what a sweep reports, by name."""
        return any(counters.get(name) == () for name in self.marks)

    def breakdown(self, evidence: Any) -> Finding | None:
        """Why the chains are broken, if the method knows better than the general check."""
        return None

    def findings(self, evidence: Any, intact: bool) -> Iterator[Finding]:
        """`intact` is False if the chains are broken, and their statistics mean nothing."""
        return iter(())

    def phase_advice(self, evidence: Any, least: float) -> str:
        """What to add if the average phase is below `least`, which a run this long needs."""
        return ""

    def harm(self, domain: Any, fractions: Mapping[str, Any]) -> Any:
        """The error of an average update, in an observable's fluctuations at a site. Traceable."""
        return 0.0

    def summary(self, fractions: Mapping[str, Any]) -> dict[str, Any]:
        """Attributes of the result. Traceable."""
        return {}

    def diagnostics(self, evidence: Any) -> dict[str, Any]:
        return {}

    def notes(self, evidence: Any) -> list[str]:
        """Lines for the printed result."""
        return []
