"""A model as a Functional Mock-up Unit: FMI 2.0 for co-simulation, around the exported C."""

from physid.export.fmu.archive import to_fmu

__all__ = ["to_fmu"]
