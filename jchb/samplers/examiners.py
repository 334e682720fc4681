"""The examiners of jchb's own methods. A new method adds its own here."""

from typing import Any

from jchb.samplers.checks import Examiner
from jchb.samplers.cooled import CoolingExaminer
from jchb.samplers.heat_bath.checks import HeatBathExaminer
from jchb.samplers.heat_bath.comb import CombExaminer
from jchb.samplers.langevin.checks import LangevinExaminer
from jchb.samplers.langevin.records import EXCURSIONS
from jchb.samplers.reweighting.checks import IntegratedExaminer, ReweightingExaminer

_EXAMINERS = (
    CombExaminer(),
    HeatBathExaminer(),
    LangevinExaminer(),
    ReweightingExaminer(),
    IntegratedExaminer(),
    CoolingExaminer(),
)
# Counters that a method gained after a release. A run from that release goes on without them.
LATER_COUNTERS = (EXCURSIONS,)


def examiners_for(layout: Any) -> list[Examiner]:
    return [one for one in _EXAMINERS if one.recognises(dict(layout.counters), dict(layout.checks))]
