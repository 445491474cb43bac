"""Scores, uncertainty, identifiability, residuals, distillation and filtering."""
