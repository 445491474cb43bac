import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("physid", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("physid")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets."""
    folder = os.environ.get("PHYSID_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PHYSID_DATA does not name the folder of public data sets")
    return Path(folder).resolve()
