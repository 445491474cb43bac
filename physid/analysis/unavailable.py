"""How an analysis says that it cannot be done, so that the fit is not lost with it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from physid.engines.threads import one_blas_thread
from physid.errors import PhysidError


class Unavailable(Exception):
    """The analysis cannot be done. The message is a clause that says why."""


@contextmanager
def linear_algebra() -> Iterator[None]:
    """One BLAS thread, as in the fit, and numerical trouble as `Unavailable`."""
    with one_blas_thread(), np.errstate(all="ignore"):
        try:
            yield
        except MemoryError as error:
            raise Unavailable("the analysis ran out of memory") from error
        except PhysidError as error:
            raise Unavailable(f"a fit that the analysis needs failed ({error})") from error
        except (ArithmeticError, ValueError) as error:  # LinAlgError is a ValueError
            raise Unavailable(f"the analysis failed at the fitted values ({error})") from error
