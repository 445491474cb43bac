"""What a fit returns, and how it reads."""

from physid.analysis.estimate import Estimate
from physid.result.from_fit import result_of
from physid.result.result import Result

__all__ = ["Estimate", "Result", "result_of"]
