"""A continuously stirred tank reactor: coolant flow q, concentration Ca, temperature T."""

import physid


def black_box():
    """Both states are measured, and a net gives their change over one sample."""
    return physid.structures.fully_observed(inputs=["q"], outputs=["Ca", "T"])
