import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jchb import lattice

shapes = st.lists(st.integers(2, 7), min_size=1, max_size=3).map(tuple)


def conflicts(stages, offsets):
    table = lattice.neighbour_table(stages.shape, offsets)
    others = table != np.arange(stages.size)
    return np.sum(others & (stages.ravel()[table] == stages.ravel()))


def test_neighbour_sum_doubles_the_links_of_a_short_axis():
    field = np.arange(6.0).reshape(2, 3)
    assert lattice.neighbour_sum(field)[0, 0] == 2 * 3 + 1 + 2


@given(shapes)
def test_nearest_neighbours_need_two_colours_or_three(shape):
    colours = lattice.colouring(shape, lattice.nearest(len(shape)))
    assert conflicts(colours, lattice.nearest(len(shape))) == 0
    assert colours.max() + 1 == (3 if any(length % 2 for length in shape) else 2)


@settings(max_examples=100)
@given(shapes, st.integers(1, 3), st.integers(1, 6), st.randoms())
def test_any_stencil_gets_a_valid_colouring(shape, reach, least, random):
    box = list(itertools.product(range(-reach, reach + 1), repeat=len(shape)))
    offsets = random.sample(box, 3)
    assert conflicts(lattice.colouring(shape, offsets, least), offsets) == 0


@given(shapes, st.booleans())
def test_wavefronts_keep_the_lexicographic_order_of_neighbours(shape, diagonal):
    offsets = lattice.nearest(len(shape)) + ((1,) * len(shape), (-1,) * len(shape)) * diagonal
    stages, table = (
        lattice.wavefronts(shape, offsets).ravel(),
        lattice.neighbour_table(shape, offsets),
    )
    np.testing.assert_array_equal(
        np.sign(stages[table] - stages), np.sign(table - np.arange(len(stages)))
    )
