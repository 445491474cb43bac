"""Least squares over windows of records, and the optimizers that minimise it. They know no plant."""
