import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data, which is other people's and is read in place."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MORTALITY_PPL_DATA", default)).resolve()
    if not folder.is_dir():
        reason = f"no real data at {folder}; set MORTALITY_PPL_DATA"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder
