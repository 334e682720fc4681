"""The part in the verdict of the samplers on a group."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jchb.samplers.checks import Check, Finding, Run
from jchb.samplers.reweighting.checks import ReweightingCheck

ACCEPTED = "accepted"
RAN_AWAY = "links ran away"
NORM = "unitarity norm"
TAIL = "unitarity tail"
ZEROS = "near zeros"
SKIPPED = "weak conditionals"
UNMATCHED = "unmatched factors"
TAMED = "tamed drifts"
STEP_BIAS = "step bias"
NORM_EDGES = 2.0 ** np.arange(-5, 7)


@dataclasses.dataclass(frozen=True)
class GroupReweightingCheck(ReweightingCheck):
    name = "reweighting on a group"

    def remedies(self, run: Run) -> list[str]:
        return []


@dataclasses.dataclass(frozen=True)
class UnitarityCheck(Check):
    name = "unitarity"


@dataclasses.dataclass(frozen=True)
class SubgroupsCheck(Check):
    name = "subgroups"


@dataclasses.dataclass(frozen=True)
class GroupStepCheck(Check):
    name = "step on a group"


GROUP_REWEIGHTING = GroupReweightingCheck()
UNITARITY = UnitarityCheck()
SUBGROUPS = SubgroupsCheck()
GROUP_STEP = GroupStepCheck()
