"""Reweighting's part in the verdict. The average phase is checked for any sampler with weights."""

from collections.abc import Mapping
from typing import Any

from jchb.samplers.checks import Examiner


class ReweightingExaminer(Examiner):
    samples_axis = feels_jumps = True
    residual_advice = "The sampled weight misses the region that matters: try a smaller lattice."

    def recognises(self, counters: Mapping[str, Any], checks: Mapping[str, Any]) -> bool:
        return counters.get("modulus") == ()

    def summary(self, fractions: Mapping[str, Any]) -> dict[str, Any]:
        return {"mean_modulus": fractions["modulus"]}
