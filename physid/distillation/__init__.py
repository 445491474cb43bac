"""From a net to a formula."""

from physid.distillation.distiller import distill

__all__ = ["distill"]
