"""Histories for ArviZ and pyerrors.

They are jackknife pseudo-values, so the weights of a reweighted run are already in them: their
plain mean and error are those of the weighted ratio.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jchb._inputs import optional
from jchb._text import warn
from jchb.analysis.estimates import Estimate


def _package(name: str, summary: dict[str, Any]) -> Any:
    if summary["verdict"] != "ok":
        reasons = " ".join(summary["reasons"])
        warn(f"exporting a result whose verdict is {summary['verdict']}: {reasons}")
    return optional(name, "this export")


def _without_slashes(names: Iterable[str]) -> list[str]:
    """In ArviZ and netCDF a slash starts a group, so S/V becomes S_over_V."""
    found = list(names)
    for number, name in enumerate(found):
        if "/" in name:
            name = name.replace("/", "_over_")
            while name in found:
                name += "_"
            found[number] = name
    return found


def to_arviz(estimates: Mapping[str, Estimate], summary: dict[str, Any], width: int) -> Any:
    arviz = _package("arviz", summary)
    draws = {
        f"{name}_{part}": getattr(estimate.history, part)
        for name, estimate in zip(_without_slashes(estimates), estimates.values(), strict=True)
        for part in ("real", "imag")
    }
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=draws)
    else:
        data = arviz.from_dict({"posterior": draws})
    data.posterior.attrs.update(
        verdict=summary["verdict"],
        sweeps_per_draw=width,
        reweighted=int(summary["average_phase"] is not None),
        draws="jackknife pseudo-values of bins: use their means and errors, not quantiles",
    )
    return data


def to_pyerrors(estimate: Estimate, ensemble: str, summary: dict[str, Any]) -> Any:
    pyerrors = _package("pyerrors", summary)
    names = [f"{ensemble}|r{chain}" for chain in range(len(estimate.history))]

    def real(history: np.ndarray) -> Any:
        observable = pyerrors.Obs(list(history), names)
        observable.reweighted = summary["average_phase"] is not None
        return observable

    exported = np.empty(np.shape(estimate.mean), object)
    for index in np.ndindex(exported.shape):
        history = estimate[index].history
        exported[index] = pyerrors.CObs(real(history.real), real(history.imag))
    return exported[()]
