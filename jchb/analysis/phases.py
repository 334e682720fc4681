"""The law of phases: a run has weighed two wells against each other only if it passed between them.

A well that no chain reached is excused if a chain started there and fell out of it: it is then no
trap, and its share of the weight is the share of the time spent in it. Wells that a symmetry
relates count as one, for each observable that the symmetry keeps.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jchb.analysis.evidence import Evidence
from jchb.analysis.record import Record
from jchb.samplers.checks import Finding

COUNTER = "wells"  # for each well, how often it was the nearest to the field, and to one site


def _closure(links: np.ndarray) -> np.ndarray:
    """[i, j]: whether links lead from i to j."""
    either_way = links | links.T | np.eye(len(links), dtype=bool)
    return np.linalg.matrix_power(either_way, len(links))


class _Travels:
    """Where the chains have been. Arrays have an entry for each well, or for each pair of them."""

    def __init__(self, record: Record) -> None:
        wells = self.wells = record.setup["wells"]
        count, loose = len(wells["points"]), np.array(wells["loose"])
        self.heavy, self.contributes = np.array(wells["heavy"]), np.array(wells["contributes"])
        counted = record.layout.counted(record.tally.counters)
        if COUNTER in counted:
            fields, sites = np.moveaxis(counted[COUNTER][..., :count] > 0, 1, 0)
            # Wells too loosely tied to order are one phase, if sites do pass between them.
            self.passed = (fields.T @ fields) | (loose & (sites.T @ sites))
        else:  # only the last fields are known, and R̂ is left to compare them
            fields = np.eye(count, dtype=bool)[wells.get("last", [0])]
            self.passed = np.outer(fields.any(axis=0), fields.any(axis=0)) | loose
        self.occupied = fields.any(axis=0)
        self.abandoned = np.zeros(count, bool)
        for first, visited in zip(wells.get("first", ()), fields, strict=False):
            if first is not None and not visited[first]:
                self.abandoned[first] = True

    def _related(self, keeps: Iterable[bool]) -> np.ndarray:
        links = np.zeros_like(self.passed)
        for mirror, counts in zip(self.wells.get("mirrors", ()), keeps, strict=False):
            links[tuple(np.transpose(mirror["pairs"]))] |= counts
        return links

    def unweighed(self, name: str = "", slope: bool = False) -> np.ndarray:
        """The wells that an observable has not weighed against the lowest occupied one."""
        mirrors = self.wells.get("mirrors", ())
        keeps = [name in one["keeps_slopes" if slope else "keeps"] for one in mirrors]
        same = _closure(self.passed | self._related(keeps))
        images = _closure(self._related([True] * len(mirrors)))
        excused = _closure(self.passed) @ (images @ self.abandoned) & ~(images @ self.occupied)
        needed = self.occupied | ((self.heavy | self.contributes) & ~excused)
        return needed & ~same[np.argmax(self.occupied)]


def needs_symmetries(record: Record) -> bool:
    has_wells = bool(record.setup.get("wells")) and record.tally.sweeps > 0
    return has_wells and bool(_Travels(record).unweighed().any())


def _place(point: Any) -> str:
    """A well by the value of its even sites, and of its odd ones where that differs."""
    rows = [", ".join(f"{x:.2g}" for x in np.round(row, 1) + 0.0) for row in point]
    rows = [f"({row})" if "," in row else row for row in dict.fromkeys(rows)]
    return "/".join(rows)


def _places(travels: _Travels, chosen: np.ndarray) -> str:
    return " and ".join(_place(travels.wells["points"][well]) for well in np.flatnonzero(chosen))


def findings(evidence: Evidence) -> Iterator[Finding]:
    if not evidence.record.setup.get("wells"):
        return
    travels = _Travels(evidence.record)
    varied = bool(evidence.record.setup.get("varied"))
    unweighed = {
        name: travels.unweighed(name.rstrip("′"), varied or name.endswith("′"))
        for name, _ in evidence.measured()
    }
    if names := [name for name, wells in unweighed.items() if wells.any()]:
        missed = np.any(list(unweighed.values()), axis=0)
        here = _place(travels.wells["points"][np.argmax(travels.occupied)])
        cure = "More chains, with start='mixed', show whether that traps them. " * (
            not (missed & travels.occupied).any()
        )
        yield Finding(False, (
            "The action has several wells that may matter, and no chain passed between the one "
            f"at {here} and {_places(travels, missed)}. So {', '.join(names)} may be that of one "
            f"phase alone. {cure}Chains pass more often on a smaller lattice."
        ))  # fmt: skip
    # Under reweighting the same cancellation shows in the average phase.
    dethroned = travels.heavy & ~travels.contributes
    if evidence.phase is None and np.all(dethroned[travels.occupied]):
        yield Finding(False, (
            f"The chains stay in the well at {_places(travels, travels.occupied)}, whose weight "
            "its phase cancels. By its complex saddle, that at "
            f"{_places(travels, travels.contributes)} holds more of Z. Compare with jchb.exact."
        ))  # fmt: skip
