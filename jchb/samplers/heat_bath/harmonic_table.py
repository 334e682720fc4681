"""The tuned update on the circle, for a conditional exp(A·e^{ix} + B·e^{−ix}), as in the XY model.

With A = exp(t + s) and B = exp(t − s) this is exp(2·exp(t)·cos u), where x = u + is. So one table
over complex t serves every such model. Any representation in u is valid; a third axis, over Re s,
holds the one that brings x nearest to the real axis, and needs no dithering.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised, pytree
from jchb.models.base import Model, Neighbours
from jchb.representations import moments
from jchb.samplers.heat_bath import alias
from jchb.samplers.heat_bath.alias import Arrays, Cells, Memo
from jchb.samplers.sweep import Draw, Noise

STEP = np.pi / 14  # of Re t and Im t
LOWEST, ROWS, COLUMNS = -4.5, 34, 9  # Re t from LOWEST; Im t from 0, past π/2 for the dither
RISE, LEVELS = 0.3, 12  # of Re s, from 0
FAINT = 0.025  # a smaller A or B is given noise of twice this size, to keep t in the table


def _build(order: int, show: Any) -> Arrays:
    t = np.add.outer(LOWEST + STEP * np.arange(ROWS), 1j * STEP * np.arange(COLUMNS))
    t, s = (grid.ravel() for grid in np.broadcast_arrays(t[..., None], RISE * np.arange(LEVELS)))
    # Integrate over real u, where nothing cancels, and shift the result: x = u + is.
    u, k = 2 * np.pi * np.arange(256) / 256, moments.harmonics(order)
    logs = 2 * np.outer(np.exp(t), np.cos(u))
    waves = np.exp(1j * np.outer(u, k))
    averages = np.exp(logs - logs.real.max(axis=1, keepdims=True)) @ waves
    averages = averages / averages[:, :1] * np.exp(-np.outer(s, k))
    with show(len(averages)) as advance:
        solve = functools.partial(moments.circle_atoms, order=order)
        points, weights = alias.in_steps(solve, averages, advance)
    table = alias.alias_table(points - 1j * s[:, None], weights, np.zeros(len(t), bool))
    table = {name: a.reshape(ROWS, COLUMNS, LEVELS, *a.shape[1:]) for name, a in table.items()}
    # Conjugating t sends x to −x*, so u to −u*.
    below = {name: array[:, :0:-1] for name, array in table.items()}
    below["atoms"] = -below["atoms"].conj()
    joined = {name: np.concatenate([below[name], table[name]], axis=1) for name in table}
    return alias.with_border(joined, axes=2)


def _lifted(amplitude: Array, bits: Array) -> Array:
    """Noise of five equally likely phases leaves holomorphic averages right to fifth order."""
    phases = jnp.asarray(2 * FAINT * np.exp(2j * np.pi * np.arange(5) / 5), amplitude.dtype)
    return jnp.where(abs(amplitude) < FAINT, amplitude + phases[bits % 5], amplitude)


@pytree
class HarmonicUpdate:
    cells: Cells

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        up, down = materialised(model.amplitudes(component, site, neighbours))
        # The low bits of the word hardly affect which atom is drawn.
        a, b = jnp.log(_lifted(up, noise.word)), jnp.log(_lifted(down, noise.word // 5))
        a, b = materialised((a, b))
        turns = 1j * jnp.pi * jnp.round((a + b).imag / (2 * jnp.pi))
        t, s = (a + b) / 2 - turns, (a - b) / 2 - turns
        rows, columns, levels = self.cells.grid
        position = (
            alias.fixed_point((t.real - LOWEST) / STEP + 1, rows),
            alias.fixed_point(t.imag / STEP + columns // 2, columns),
        )
        cell = alias.dithered_cell(position, noise.spare, self.cells.grid)
        level = jnp.clip(jnp.round(abs(s.real) / RISE).astype(jnp.int32), 0, levels - 1)
        u, outcome = self.cells.draw(cell * levels + level, noise.word)
        return Draw(jnp.where(s.real < 0, -u, u) + 1j * s, outcome)

    def settings(self) -> dict[str, Any]:
        return {"path": "harmonic table", "order": self.cells.marks.shape[-1] // 4}

    def error_rule(self, model: Model, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and signed weights that give the table's error for a function of one variable."""
        row = ROWS // 2
        points, weights = self.cells.distribution((row + 1, COLUMNS, 0))
        x = 2 * np.pi * np.arange(64) / 64
        exact = np.exp(2 * np.exp(LOWEST + STEP * row) * np.cos(x))
        return np.concatenate([points, x]), np.concatenate([weights, -exact / exact.sum()])


@dataclasses.dataclass(frozen=True)
class HarmonicRecipe:
    order: int

    def suits(self, model: Model) -> bool:
        return model.conditional == "harmonic"

    def bind(self, model: Model, memo: Memo) -> HarmonicUpdate:
        if not self.suits(model):
            raise ValueError(
                "the harmonic table needs variables on the circle that enter the action only "
                "through exp(±ix). Leave `update` out, or use jchb.samplers.fft()"
            )
        table = memo(f"circle-{self.order}", functools.partial(_build, self.order))
        return HarmonicUpdate(alias.cells_from(table))


def harmonic_table(order: int = 5) -> HarmonicRecipe:
    """Look up atoms that are exact for exp(ikx) with |k| ≤ order, for XY-like conditionals."""
    return HarmonicRecipe(moments.checked_order(order, "circle"))
