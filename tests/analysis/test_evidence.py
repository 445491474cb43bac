import numpy as np
import pytest

from physid.analysis.evidence import bic_above_best, falls_short

RNG = np.random.default_rng(0)
MEASURED, WHITE = RNG.normal(size=(2, 2000, 1))


def test_bic_is_schwarzs_on_white_residuals():
    assert bic_above_best([WHITE, WHITE], [2, 3], MEASURED) == pytest.approx([0, np.log(2000)], rel=0.02)
    assert bic_above_best([1.1 * WHITE, WHITE], [2, 2], MEASURED) == pytest.approx([4000 * np.log(1.1), 0], rel=0.1)


def test_repeating_each_residual_adds_no_evidence():
    held = np.repeat(WHITE[:200], 10, axis=0)
    assert bic_above_best([1.1 * held, held], [2, 2], MEASURED)[0] == pytest.approx(400 * np.log(1.1), rel=0.3)


def test_a_net_may_gain_what_its_weights_explain_and_no_more():
    assert not falls_short(1.01 * WHITE, WHITE, 30, MEASURED)
    assert falls_short(1.03 * WHITE, WHITE, 30, MEASURED)
    assert falls_short(1.2 * WHITE, WHITE, 3000, MEASURED)
