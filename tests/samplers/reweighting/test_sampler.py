import jchb
from tests.reference import CASES
from tests.support import assert_agrees, run, says

RING = CASES[1]


def test_reweighting_measures_the_ratio_of_partition_functions():
    result = run(jchb.reweighting(jchb.phi4(RING.shape, RING.beta)), sweeps=20_000)
    assert_agrees(result.average_phase, RING.z_ratio, 2e-3)
    assert_agrees(result["O1"], RING.O1, 5e-4)


def test_reweighting_fails_on_a_large_lattice():
    result = run(jchb.reweighting(jchb.phi4((8, 8, 8), 0.5j)), sweeps=1000)
    assert result.verdict == "failed" and says(result, "not resolved from zero")
