"""From a net to a formula."""

from physid.distillation.run import distill

__all__ = ["distill"]
