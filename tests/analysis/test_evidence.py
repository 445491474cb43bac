import numpy as np
import pytest
from scipy.signal import lfilter

from physid.analysis.evidence import bic_above_best, falls_short

RNG = np.random.default_rng(0)
MEASURED, WHITE = RNG.normal(size=(2, 2000, 1))


def test_bic_is_schwarzs_on_white_residuals():
    assert bic_above_best([WHITE, WHITE], [2, 3], MEASURED) == pytest.approx([0, np.log(2000)], rel=0.02)
    assert bic_above_best([1.1 * WHITE, WHITE], [2, 2], MEASURED) == pytest.approx([4000 * np.log(1.1), 0], rel=0.1)


def test_correlated_residuals_count_as_fewer():
    """Bartlett's number of independent samples is 2000 (1 − 0.9²) / (1 + 0.9²), which is 210."""
    slow = lfilter([0.4], [1, -0.9], WHITE, axis=0)
    assert bic_above_best([1.1 * slow, slow], [2, 2], MEASURED)[0] == pytest.approx(420 * np.log(1.1), rel=0.3)


def test_a_net_may_gain_what_its_weights_explain_and_no_more():
    assert not falls_short(1.01 * WHITE, WHITE, 30, MEASURED)
    assert falls_short(1.03 * WHITE, WHITE, 30, MEASURED)
    assert falls_short(1.2 * WHITE, WHITE, 3000, MEASURED)
