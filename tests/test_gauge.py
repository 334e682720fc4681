"""Loops of links, against products written out in NumPy."""

import jax
import numpy as np
import pytest

from jchb import gauge
from jchb.actions.groups.probing import random_elements
from jchb.actions.stencil import Stencil

SHAPE = 3, 4, 2
LINKS = random_elements(np.random.default_rng(0), 3, *SHAPE, 3, lift=0.1)


def walked(site, moves):
    """Each move is an axis, or ~axis for a step backward."""
    site, total = np.array(site), np.eye(3)
    for move in moves:
        axis = max(move, ~move)
        site[axis] -= move < 0
        link = LINKS[*(site % SHAPE), axis]
        total = total @ (np.linalg.inv(link) if move < 0 else link)
        site[axis] += move >= 0
    return total


def mean_trace(moves):
    return np.mean([np.trace(walked(site, moves)) / 3 for site in np.ndindex(SHAPE)])


def rectangle(m, n, width, height):
    one_way = [m] * width + [n] * height + [~m] * width + [~n] * height
    return (mean_trace(one_way) + mean_trace([~move for move in one_way[::-1]])) / 2


def test_loops_of_a_whole_field_are_averages_over_its_sites():
    @jax.jit
    def loops(u):
        lines = gauge.polyakov_loop(u), gauge.polyakov_loop(u, axis=1, backward=True)
        rectangles = gauge.wilson_loop(u, 2, 1, plane=(1, 0)), gauge.wilson_loop(u, 2, 1)
        return *lines, *rectangles, gauge.plaquette(u)

    planes = [(m, n) for m in range(3) for n in range(3) if m != n]
    everywhere = [np.mean([rectangle(*plane, width, 1) for plane in planes]) for width in (2, 1)]
    wanted = mean_trace([0] * 3), mean_trace([~1] * 4), rectangle(1, 0, 2, 1), *everywhere
    np.testing.assert_allclose(loops(LINKS), wanted, atol=1e-13)


def test_a_transporter_is_the_same_for_a_site_and_in_a_whole_field():
    path, site = [(1, 2), (0, -1), (2, 3)], (0, 3, 1)

    def both(u):
        phi = Stencil(SHAPE, lambda offset: u[*(np.add(site, offset) % SHAPE)], lambda: None)
        return gauge.transporter(phi, path), gauge.transporter(u, path)[site]

    for found in jax.jit(both)(LINKS):
        np.testing.assert_allclose(found, walked(site, [1, 1, ~0, 2, 2, 2]), atol=1e-13)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gauge.plaquette(LINKS[..., :2, :, :]), "a square matrix for each site"),
        (lambda: gauge.wilson_loop(LINKS, 0, 1), "at least 1"),
        (lambda: gauge.wilson_loop(LINKS, 1, 1, plane=(1, 1)), "two different axes"),
        (lambda: gauge.polyakov_loop(LINKS, axis=3), "at most 2"),
        (lambda: gauge.transporter(LINKS, [0, 1]), "a list of"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()
