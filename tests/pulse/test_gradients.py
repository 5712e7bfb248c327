import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from ptxdesign import Scanner
from ptxdesign.pulse.gradients import MARGIN, Transition


@given(*(st.integers(-250, 250).map(lambda n, unit=unit: n * unit) for unit in (0.1, 0.1, 8e-5)))
def test_a_transition_is_the_shortest_that_a_linear_programme_allows(start, end, area):
    along = np.array([1.0, 0, 0])
    corners = Transition(start * along, end * along, Scanner(), fewest=1).corners(area * along)[:, 0]
    assert_allclose([corners[0], corners[-1], (corners[1:] + corners[:-1]).sum() * 5e-6], [start, end, area], atol=2e-9)
    assert np.abs(corners).max() <= 30 and np.abs(np.diff(corners)).max() <= 1.2
    if (count := len(corners) - 1) > 1:  # corners of a waveform one step shorter
        steps, ends = np.diff(np.eye(count), axis=0), np.eye(count)[[0, -1]]
        equalities = np.vstack([ends, 1 - ends.sum(0) / 2]), [start, end, area / 1e-5]
        limits = np.vstack([steps, -steps]), np.full(2 * len(steps), 1.2 * MARGIN - 1e-6)
        assert not linprog(np.zeros(count), *limits, *equalities, bounds=(-30 * MARGIN, 30 * MARGIN)).success
