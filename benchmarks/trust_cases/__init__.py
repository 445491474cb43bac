"""Simulated experiments with a known truth, for interval_coverage.py."""
