"""What a fit returns, and how it reads."""

from physid.analysis.estimate import Estimate
from physid.result.result import Result, result_of

__all__ = ["Estimate", "Result", "result_of"]
