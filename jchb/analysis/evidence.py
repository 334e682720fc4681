"""A record, analysed: what the checks of the verdict look at."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jchb.analysis import bias, exposure
from jchb.analysis.estimates import Analysis, Estimate, both_parts, from_history, parts
from jchb.analysis.floors import with_floors
from jchb.analysis.record import Record
from jchb.domains import as_domain
from jchb.samplers.examiners import examiners_for


class Evidence:
    """`removed` are batches to leave out. Make it under `np.errstate(all="ignore")`."""

    shrinkage = 1.0  # to foresee a longer run: the factor by which its errors would be smaller

    def __init__(self, record: Record, removed: Iterable[Any] = ()) -> None:
        setup, tally, layout = record.setup, record.tally, record.layout
        kept = np.ones(tally.bins.shape[1::-1], bool)
        for batch in removed:
            kept[batch.chain, batch.first_sweep // tally.width] = False
        self.record, self.examiners = record, examiners_for(layout)
        model = setup["model"]
        self.domain, self.residuals = as_domain(model["domain"]), model["residuals"]
        self.volume = math.prod(model["shape"])
        self.counters = layout.counted(tally.counters / tally.sweeps)  # a row a chain
        self.fractions = {name: rows.mean(axis=0) for name, rows in self.counters.items()}
        self.summary = {
            k: v for one in self.examiners for k, v in one.summary(self.fractions).items()
        }

        real, weighted = not np.any(np.imag(record.fields)), tally.weighted
        self.on_axis = real and (weighted or any(one.samples_axis for one in self.examiners))
        exact = real and (weighted or any(one.feels_jumps for one in self.examiners))
        about = setup.get("singular") or {}
        singular = about.get("action", False)
        self.met = met = exposure.exposure(singular, self.fractions, exact, np)

        # With `weight=` the residuals themselves are free of poles, and nothing stands in.
        self.replaced = met.cleared and exposure.CLEARED in dict(layout.checks)
        stand_ins = exposure.CLEARED if self.replaced else None
        rounding = float(np.finfo(setup["precision"]).eps)
        self.analysis = found = Analysis(tally, layout, rounding, kept, self.residuals, stand_ins)
        # All columns, as the user sees them. A control variate must vanish, and be free of poles.
        controls = [] if self.replaced or met.unchecked else self.residuals
        improved, floors = found.improved(controls)
        if singular and not about.get("own_observables"):
            # Im S jumps by 2π across a cut, which may be too rare to have been seen yet
            at, floors = found.columns()["action"], floors.copy()
            floors[at] += 2j * np.pi / (self.volume * improved.effective_samples[at])
        self.reported = self._with_floors(improved, floors)
        self.checks = {name: found.plain[at] for name, at in found.check_columns().items()}
        self.phase = None
        if weighted or "mean_modulus" in self.summary:
            size = self.summary.get("mean_modulus", found.weight_size)
            self.phase = from_history(found.averaged(found.bins[..., :1])[..., 0] / size)

    def _with_floors(self, estimate: Estimate, floors: np.ndarray) -> Estimate:
        orders = range(self.analysis.layout.derivatives + 1)
        columns = {
            name + "′" * order: at.ravel()
            for order in orders
            for name, at in self.analysis.columns(order).items()
        }
        key = self.record.setup.get("key", ())
        return with_floors(estimate, floors, columns, key, self.analysis.least_time)

    def plain(self) -> Estimate:
        """All columns without control variates, as the user sees them."""
        return self._with_floors(self.analysis.plain, self.analysis.rounding_floor)

    def never_varied(self, name: str) -> np.ndarray:
        """For each element of an observable."""
        deviations = self.analysis.deviation[both_parts(self.columns()[name])]
        return ~deviations.reshape(-1, 2).any(axis=1)

    def fraction(self, name: str) -> float:
        return float(np.mean(self.fractions.get(name, 0.0)))

    def columns(self, order: int = 0) -> dict[str, np.ndarray]:
        """Those of the observables, less the residuals that say nothing in this run."""
        void = self.met.unchecked or (order and self.met.cleared)
        left_out = self.residuals if void else ()
        found = self.analysis.columns(order)
        return {name: at.ravel() for name, at in found.items() if name not in left_out}

    def observed(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each observable and derivative by name, with its columns."""
        for order in range(self.analysis.layout.derivatives + 1):
            for name, columns in self.columns(order).items():
                yield name + "′" * order, columns

    def measured(self) -> Iterator[tuple[str, np.ndarray]]:
        """The same without the residuals, which are checks and not results."""
        return (one for one in self.observed() if one[0].rstrip("′") not in self.residuals)

    def pulls(self, columns: np.ndarray) -> np.ndarray:
        """Signed distances from zero in errors, for the real and imaginary part of each column."""
        plain, columns = self.analysis.plain, np.ravel(columns)
        floor = max(20 * self.analysis.rounding, 1e-11)
        return np.nan_to_num(
            parts(plain.mean[columns]) / np.hypot(parts(plain.error[columns]), floor)
        )

    def check_pulls(self, name: str) -> np.ndarray:
        """For each element of a check, how many errors its worse part is from zero."""
        return abs(self.pulls(self.analysis.check_columns()[name])).reshape(-1, 2).max(axis=1)

    # Examiners lie below this layer, and reach the laws of bias through these.
    bias_from_changed_action = bias.from_changed_action
    bias_from_faulty_updates = bias.from_faulty_updates
