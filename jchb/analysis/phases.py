"""The law of phases: a run has weighed two wells against each other only if it passed between them.

A well that no chain reached is excused if a chain started there and fell out of it: it is then no
trap, and its share of the weight is the share of the time spent in it. Wells that a symmetry
relates count as one, for each observable that the symmetry keeps.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from jchb.analysis.evidence import Evidence
from jchb.analysis.record import Record
from jchb.analysis.setup import WellsSetup
from jchb.samplers.checks import CROSSING, Finding
from jchb.spaces.base import Space

COUNTER = "wells"  # for each well, how often it was the nearest to the field, and to one site
TEMPER = (
    "Where the average phase allows, jchb.tempering(jchb.reweighting(model)) passes between "
    "phases; so does a jchb.move that leads from one to the other."
)


def _closure(links: np.ndarray) -> np.ndarray:
    """[i, j]: whether links lead from i to j."""
    either_way = links | links.T | np.eye(len(links), dtype=bool)
    return np.linalg.matrix_power(either_way, len(links))


class _Travels:
    """Where the chains have been. Arrays have an entry for each well, or for each pair of them."""

    def __init__(self, record: Record, wells: WellsSetup) -> None:
        self.mirrors = wells.mirrors or []
        self.heavy = np.array(wells.heavy)
        self.contributes = np.array(wells.contributes)
        count = len(wells.points)
        loose = np.array(wells.loose)
        counted = record.layout.counted(record.tally.counters)
        if COUNTER in counted:
            fields, sites = np.moveaxis(counted[COUNTER][..., :count] > 0, 1, 0)
            # Wells too loosely tied to order are one phase, if sites do pass between them.
            self.passed = (fields.T @ fields) | (loose & (sites.T @ sites))
        else:  # only the last fields are known, and R̂ is left to compare them
            fields = np.eye(count, dtype=bool)[np.array(wells.last or [0])]
            self.passed = np.outer(fields.any(axis=0), fields.any(axis=0)) | loose
        self.occupied = fields.any(axis=0)
        self.abandoned = np.zeros(count, bool)
        for first, visited in zip(wells.first or (), fields, strict=False):
            if first is not None and not visited[first]:
                self.abandoned[first] = True

    def _related(self, keeps: Iterable[bool]) -> np.ndarray:
        links = np.zeros_like(self.passed)
        for mirror, counts in zip(self.mirrors, keeps, strict=False):
            links[tuple(np.transpose(mirror["pairs"]))] |= counts
        return links

    def unweighed(self, name: str = "", slope: bool = False) -> np.ndarray:
        """The wells that an observable has not weighed against the lowest occupied one."""
        keeps = [name in one["keeps_slopes" if slope else "keeps"] for one in self.mirrors]
        same = _closure(self.passed | self._related(keeps))
        images = _closure(self._related([True] * len(self.mirrors)))
        excused = _closure(self.passed) @ (images @ self.abandoned) & ~(images @ self.occupied)
        needed = self.occupied | ((self.heavy | self.contributes) & ~excused)
        return needed & ~same[np.argmax(self.occupied)]


def all_joined(record: Record) -> bool:
    """Whether the chains have passed between all the wells that were found, light ones too."""
    wells = record.setup.wells
    return wells is None or bool(_closure(_Travels(record, wells).passed).all())


def needs_symmetries(record: Record) -> bool:
    wells = record.setup.wells
    return bool(wells and record.tally.sweeps and _Travels(record, wells).unweighed().any())


def place_of(space: Space, point: list[list[float]]) -> str:
    """A well by the variables of its even sites, and of its odd ones where those differ."""
    rows = [
        ", ".join(one.label(x) for one, x in zip(space.variables, row, strict=True))
        for row in point
    ]
    return "/".join(f"({row})" if "," in row else row for row in dict.fromkeys(rows))


def crossing_advice(evidence: Evidence) -> str:
    return evidence.advice.get(CROSSING, TEMPER)


def findings(evidence: Evidence) -> Iterator[Finding]:
    if (wells := evidence.setup.wells) is None:
        return
    travels = _Travels(evidence.record, wells)
    names = [place_of(evidence.setup.model.space, point) for point in wells.points]

    def places(chosen: np.ndarray) -> str:
        return " and ".join(itertools.compress(names, chosen))

    varied = bool(evidence.setup.varied)
    unweighed = {
        name: travels.unweighed(name.rstrip("′"), varied or name.endswith("′"))
        for name, _ in evidence.measured()
    }
    if doubted := [name for name, missed in unweighed.items() if missed.any()]:
        missed = np.any(list(unweighed.values()), axis=0)
        cure = "More chains, with start='mixed', show whether that traps them. "
        if (missed & travels.occupied).any():
            cure = ""
        yield Finding(False, (
            "The action has several wells that may matter, and no chain passed between the one "
            f"at {names[np.argmax(travels.occupied)]} and {places(missed)}. So "
            f"{', '.join(doubted)} may be that of one phase alone. {cure}Chains pass more often "
            f"on a smaller lattice. {crossing_advice(evidence)}"
        ))  # fmt: skip
    # Under reweighting the same cancellation shows in the average phase.
    dethroned = travels.heavy & ~travels.contributes
    if evidence.phase is None and np.all(dethroned[travels.occupied]):
        yield Finding(False, (
            f"The chains stay in the well at {places(travels.occupied)}, whose weight "
            "its phase cancels. By its complex saddle, that at "
            f"{places(travels.contributes)} holds more of Z. Compare with jchb.exact."
        ))  # fmt: skip
