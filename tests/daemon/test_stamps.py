import pytest

from ncmad.daemon._datagrams import StampGuard


@pytest.mark.parametrize("step", [-3600, -0.01, 0.01, 3600])
def test_stamps_from_before_a_step_of_the_wall_clock_are_not_believed(step):
    guard = StampGuard(-1e9)
    assert guard.trusts(-1e9, True)
    believed = [guard.trusts(-1e9 - step, drained) for drained in (False, False, True, True, True)]
    assert believed == [False] * 4 + [True]
