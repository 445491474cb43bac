"""The general engine: a system as a torch module."""
