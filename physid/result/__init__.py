"""What a fit returns, and how it reads."""

from physid.result.result import Estimate, Result, result_of

__all__ = ["Estimate", "Result", "result_of"]
