"""The levels at which a fit and its diagnostics decide, in one table, and the quantiles that go with them."""

from __future__ import annotations

from numbers import Real

from scipy.special import chdtri, stdtrit

from physid.errors import OptionError

# Chances.
# A test fails a right model this often. A fit makes three or four, so that about 97 % of right models pass them all.
FALSE_ALARM = 0.01
# A cause is named, such as feedback or a delay, only beyond this chance. Many are tried, and a wrong name misleads.
SURE = 1e-4

# Shares of a sum of squares. A long record makes any effect significant, so a test also asks how large it is.
# A pattern that holds less than this changes no estimate to any purpose. It is a correlation of 0.1.
SLIGHT = 0.01
# An effect that holds this much is worth a warning, and one that holds the last share is the whole fault.
MUCH, NEARLY_ALL = 0.1, 0.9

# Errors, as the root mean square of the residuals over the outputs' standard deviation.
# Beyond this, R² is under 0.64. Residuals may then be white only because the model explains nothing.
POOR = 0.6
# Below this, R² is over 0.9, which a false minimum seldom reaches.
GOOD = 0.3
# Below this, the residuals are the integrator's, and their pattern says nothing about the model.
EXACT = 2e-4
# Smaller residuals are rounding errors.
ROUNDING = 1e-12

# Differences in deviance, which is −2 log likelihood.
# A BIC that is lower by this much is strong evidence: odds of 20 to 1.
STRONG_EVIDENCE = 6.0
# Two minima are the same within half of what one standard error is worth, or within 0.1 % of the residuals' size.
_SAME, _SAME_PER_SAMPLE = 0.5, 2e-3


def same_deviance(count: int) -> float:
    """The difference in the deviance of `count` residuals that means nothing."""
    return max(_SAME, _SAME_PER_SAMPLE * count)


def chi_square_limit(freedom: float, chance: float) -> float:
    """The value that χ² exceeds with this chance."""
    return float(chdtri(freedom, chance))


def student_quantile(level: float, freedom: float) -> float:
    """The multiple of a standard error within which the truth lies with probability `level`."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
        raise OptionError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(stdtrit(min(freedom, 1e12), (1 + level) / 2))
