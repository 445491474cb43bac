"""Estimating the state of a given model from measurements."""
