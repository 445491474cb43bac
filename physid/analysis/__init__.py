"""Scores, uncertainty, identifiability, residuals, linearisation and filtering."""
