"""Pictures. Each function draws on `ax`, or on new axes, and returns them. Needs matplotlib."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jchb._inputs import as_choice, optional
from jchb.actions.groups.model import off_groups
from jchb.actions.model import Model, straightened
from jchb.actions.profile import site_profile
from jchb.analysis.estimates import Estimate
from jchb.analysis.propagation import Function
from jchb.analysis.result import Result
from jchb.representations import Representation
from jchb.samplers.heat_bath.fillings import conditionals, norm_zeros
from jchb.samplers.heat_bath.table import on_site_potential, resolving_grid
from jchb.samplers.heat_bath.tether import anchored
from jchb.studies.scan import Scan

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["array", "branches", "clouds", "history", "representation", "scan", "sources"]


def _axes(ax: "Axes | None", x: str, y: str) -> "Axes":
    if ax is None:
        plt = optional("matplotlib.pyplot", "jchb.plot")
        ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1]
    ax.set_xlabel(_literal(x))
    ax.set_ylabel(_literal(y))
    return ax


def _literal(text: str) -> str:
    """Matplotlib would read a pair of dollar signs in a user's name as mathematics."""
    return str(text).replace("$", r"\$")


def _part(part: str, name: str) -> tuple[Callable[[Any], Any], str]:
    real = as_choice("part", part, ("real", "imag")) == "real"
    return (np.real, f"Re {name}") if real else (np.imag, f"Im {name}")


def _scalar(result: Result, name: str) -> Estimate:
    if np.ndim(result[name].mean):
        raise ValueError(f"{name} is an array: draw it with jchb.plot.array")
    return result[name]


def _estimate(source: Any, what: str | Function) -> tuple[Estimate, str]:
    """An observable, or a function of the means, with its label."""
    if callable(what):
        return source.derive(what), getattr(what, "__name__", "f").replace("<lambda>", "f")
    return source[what], what


def _points(
    ax: "Axes", x: np.ndarray, y: np.ndarray, errors: np.ndarray, style: str, **options: Any
) -> None:
    """A point that can have no error bar is a grey cross, and does not set the axes' range."""
    barred = np.isfinite(errors)
    if barred.any():
        ax.errorbar(x[barred], y[barred], errors[barred], fmt=style, capsize=2, **options)
    if not barred.all():
        label = None if "no error bar" in ax.get_legend_handles_labels()[1] else "no error bar"
        (crosses,) = ax.plot([], [], "x", color="0.6", label=label)
        crosses.set_data(x[~barred], y[~barred])
        ax.update_datalim(np.stack([x, y], axis=1), updatey=not barred.any())
        ax.autoscale_view()


def representation(built: Representation, *, variable: int = 0, ax: "Axes | None" = None) -> "Axes":
    """Branches, atoms or a path on the complex plane, with a marker's area showing its weight.

    Args:
        built: any `Representation`.
        variable: which one is drawn, if it has several.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = _axes(ax, "Re z", "Im z")
    weights = np.asarray(built.weights)
    points = np.asarray(built.points).reshape(len(weights), -1)[:, variable]
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    if built.kind == "explicit":
        draws = np.asarray(built.sample(jax.random.key(0), 4000))
        ax.scatter(draws.real, draws.imag, s=2, alpha=0.4, linewidths=0)
        return ax
    points, where = np.unique(points, return_inverse=True)
    weights = np.bincount(where, weights)
    shown = weights > (0 if built.kind == "atoms" else 1e-3 * weights.max())
    sizes = (250 if built.kind == "atoms" else 60) * weights[shown] / weights.max()
    ax.scatter(
        points[shown].real, points[shown].imag, s=sizes + 4 * (built.kind == "atoms"), linewidths=0
    )
    return ax


def branches(built: Representation, *, ax: "Axes | None" = None) -> "Axes":
    """The densities Q₁(x) and Q₂(x) of a two-branch representation in one variable.

    Args:
        built: from `jchb.representations.two_branches`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if it is another kind of representation.
    """
    if built.kind != "two branches" or built.points.ndim != 1:
        raise ValueError("branches takes a result of two_branches, in one variable")
    ax = _axes(ax, "x", "Q(x)")
    points, density = (
        np.asarray(a).reshape(2, -1) for a in (built.points, built.weights / built.cell)
    )
    inside = np.flatnonzero(density.max(axis=0) > 1e-3 * density.max())
    shown = slice(inside[0], inside[-1] + 1)
    for z, q, style in zip(points, density, ("-", "--"), strict=True):
        ax.plot(z[shown].real, q[shown], style, label=f"Im z = {z[0].imag:.3g}")
    ax.legend()
    return ax


def clouds(
    results: Result | Mapping[str, Result],
    name: str,
    *,
    exact: complex | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each chain's mean on the complex plane, and the ellipse that holds 68% of such a cloud.

    Args:
        results: a `Result`, or several by their labels.
        name: a scalar observable.
        exact: a value to mark.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the observable is an array.
    """
    ax = _axes(ax, f"Re {name}", f"Im {name}")
    labelled = {results.settings["method"]: results} if isinstance(results, Result) else results
    circle = np.sqrt(-2 * np.log(1 - 0.68)) * np.exp(1j * np.linspace(0, 2 * np.pi, 100))
    for (label, result), marker in zip(labelled.items(), "osD^v<>" * len(labelled), strict=False):
        means = _scalar(result, name).chain_means
        means = means[np.isfinite(means)]
        text = _literal(f"{label} ({result.verdict})")
        # A legend leaves out a label that begins with an underscore; a hair space goes unseen.
        text = "\u200a" + text if text.startswith("_") else text
        (dots,) = ax.plot(means.real, means.imag, marker, markersize=4, label=text)
        if len(means) > 2:
            variances, directions = np.linalg.eigh(np.cov(means.real, means.imag))
            x, y = (
                directions * np.sqrt(abs(variances))[None, :] @ np.stack([circle.real, circle.imag])
            )
            ax.plot(x + means.mean().real, y + means.mean().imag, color=dots.get_color())
    if exact is not None:
        ax.plot(np.real(exact), np.imag(exact), "k+", markersize=14, label="exact")
    ax.locator_params(nbins=5)
    ax.legend()
    return ax


def history(result: Result, name: str, *, part: str = "real", ax: "Axes | None" = None) -> "Axes":
    """Batch means against sweeps, without control variates: each chain, and their average.

    Args:
        result: a `Result`.
        name: a scalar observable.
        part: "real" or "imag".
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the observable is an array.
    """
    pick, label = _part(part, name)
    _scalar(result, name)
    ax = _axes(ax, "sweep", label)
    values = pick(result.plain[name].history)
    sweeps = (np.arange(values.shape[1]) + 0.5) * result.bin_width
    full = slice(max(result.sweeps // result.bin_width, 1))
    ax.plot(sweeps[full], values.T[full], color="C0", alpha=0.25, linewidth=0.6)
    ax.plot(sweeps[full], values.mean(axis=0)[full], color="k", label="all chains")
    ax.legend()
    return ax


def array(
    result: Result,
    name: str | Function,
    *,
    part: str = "real",
    exact: Any = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """An array observable against its index, with errors, and `exact` values as a line.

    `name` may be a function of the means, as for `Result.derive`. A matrix has a curve for each
    row. With `log`, the sizes are drawn on a logarithmic axis.

    Args:
        result: a `Result`.
        name: an observable, or a function of the means.
        part: "real" or "imag".
        exact: an array of the observable's shape.
        log: whether the vertical axis is logarithmic.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the observable is no vector or matrix, or `exact` has another shape.
    """
    found, name = _estimate(result, name)
    pick, label = _part(part, name)
    if np.ndim(found.mean) not in (1, 2):
        raise ValueError(
            f"{name} has shape {np.shape(found.mean)}, and this draws a vector or a matrix; pass "
            "a function of the means that picks one"
        )
    if exact is not None and np.shape(exact) != found.mean.shape:
        raise ValueError(f"exact has shape {np.shape(exact)}, and {name} {found.mean.shape}")
    size: Callable[[np.ndarray], np.ndarray] = np.abs if log else np.asarray
    ax = _axes(ax, "index", f"|{label}|" if log else label)
    x = np.arange(found.mean.shape[-1])
    if exact is not None:
        ax.plot(x, size(pick(np.asarray(exact))).T, "k", linewidth=1)[0].set_label("exact")
    rows = zip(*map(np.atleast_2d, (size(pick(found.mean)), pick(found.error))), strict=True)
    for row, (means, errors) in enumerate(rows):
        text = f"verdict: {result.verdict}"
        if found.mean.ndim == 2:
            text = f"row {row}, {text}"
        _points(
            ax, x, means, errors, "o", mfc=None if result.verdict == "ok" else "none", label=text
        )
    if log:
        ax.set_yscale("log")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def scan(
    runs: Scan,
    name: str | Function,
    *,
    part: str = "real",
    exact: Callable[[Any], Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """An observable, or a function of the means, against the scanned value, marked by verdict.

    `exact(value)` is drawn as a curve.

    Args:
        runs: a `Scan`.
        name: an observable, or a function of the means.
        part: "real" or "imag".
        exact: a function of the scanned value.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the observable is an array.
    """
    found, name = _estimate(runs, name)
    if found.mean.ndim != 1:
        raise ValueError(f"{name} is an array: pass a function of the means that picks an element")
    pick, label = _part(part, name)
    values = runs.values.astype(complex)
    coupling = {"beta": "β", "mu": "μ"}.get(runs.coupling or "", runs.coupling or "value")
    along, axis = _part("real" if np.ptp(values.real) >= np.ptp(values.imag) else "imag", coupling)
    ax = _axes(ax, axis if values.imag.any() else coupling, label)
    means = pick(found.mean)
    errors = pick(found.error)
    if exact is not None:
        ordered = values[np.argsort(along(values))]
        fine = np.interp(np.linspace(0, len(values) - 1, 60), np.arange(len(values)), ordered)
        curve = [pick(complex(exact(beta))) for beta in fine]
        ax.plot(along(fine), curve, "k", linewidth=1, label="exact")
    for verdict, style in {"ok": "C0o", "suspect": "C1s", "failed": "C3X"}.items():
        chosen = np.array(runs.verdicts) == verdict
        if chosen.any():
            points = along(values[chosen]), means[chosen], errors[chosen]
            _points(ax, *points, style, mfc=None if verdict == "ok" else "none", label=verdict)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)
    ax.legend()
    return ax


def sources(
    result: Result, model: Model, *, component: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """The visited b of the conditional exp(−V − b·x), over its norm and that norm's zeros.

    A run is hard when the cloud reaches a zero. It shows the last fields, or the configurations if
    `sample(keep_every=...)` kept any. A tether of strength k adds k·x²/2 to V, and −k·φ to b.

    Args:
        result: a run of the heat bath.
        model: its model.
        component: whose conditional is shown.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        ValueError: if the model is not the run's, or is not an on-site potential with linear
            couplings.
    """
    strength = result.settings.get("tether", 0.0)
    model = off_groups(model, "a plot of the sources")
    tied = anchored(model, strength)
    potential = on_site_potential(tied, component) if model.conditional == "linear" else None
    if potential is None or result._record.fields.shape[1:] != model.packed_shape:
        raise ValueError(
            "sources takes a result and its model, an on-site potential with linear couplings"
        )
    kept = result._record.configurations
    fields = result._record.fields
    if kept is not None and kept.size:
        fields = kept.reshape(-1, *model.packed_shape)

    def visited(field: jax.Array) -> jax.Array:
        straight = straightened(model, field)
        return tied.at_sites(lambda here, *at: here.source(component, *at), straight, None)

    b = np.ravel(jax.vmap(visited)(jnp.asarray(fields[-max(400_000 // model.volume, 1) :])))
    b = b[np.isfinite(b)]
    half = max(
        1.25 * np.quantile(abs(b), 0.9999) if len(b) else 0,
        3.2 / float(site_profile(tied).deviation.ravel()[component]),
    )
    x = resolving_grid(potential, half * (1 + 1j))
    axis = np.linspace(-half, half, 121)
    plane = np.add.outer(1j * axis, axis)
    weights = conditionals(x, potential(x), plane.ravel())
    phase = (abs(weights.sum(axis=1)) / abs(weights).sum(axis=1)).reshape(plane.shape)
    ax = _axes(ax, "Re b", "Im b")
    shades: dict[str, Any] = {
        "cmap": "gray",
        "vmin": -4,
        "vmax": 0,
        "shading": "gouraud",
        "rasterized": True,
    }
    image = ax.pcolormesh(axis, axis, np.log10(phase + 1e-16), **shades)
    ax.figure.colorbar(image, ax=ax, label="log₁₀ |average phase of the conditional|")
    ax.plot(b.real, b.imag, ".", color="C0", markersize=1, alpha=0.4, rasterized=True)
    zeros = norm_zeros(x, potential(x), plane.ravel()[phase.ravel() > 1e-10], axis[1] - axis[0])
    crosses: dict[str, Any] = {"color": "C3", "markersize": 9, "markeredgewidth": 2}
    ax.plot(zeros.real, zeros.imag, "x", **crosses, label="zeros of the norm")
    ax.set(xlim=(-half, half), ylim=(-half, half), aspect="equal")
    ax.legend(loc="lower left")
    return ax
