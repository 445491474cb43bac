import os
from pathlib import Path

import pytest
from hypothesis import settings

# Each core has a test process of its own, and the idle threads of torch and BLAS would spin on the others'.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile("physid", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("physid")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets."""
    folder = os.environ.get("PHYSID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PHYSID_DATA does not name the folder of public data sets")
    return Path(folder).resolve()
