"""Starts, scaling, criteria and optimisers."""
