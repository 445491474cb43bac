import pytest

import physid
from physid.comparison import jobs


@pytest.fixture
def fits(monkeypatch):
    """The model, records and settings of each fit. All are done in this process."""
    monkeypatch.setenv("PHYSID_THREADS", "1")
    calls = []

    def fit(model, data, **settings):
        calls.append((model, data, settings))
        return physid.fit(model, data, **settings)

    monkeypatch.setattr(jobs, "fit", fit)
    return calls
