import os

import pytest
from hypothesis import HealthCheck, settings

# The matrices are small, and the tests already run on every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("COLUMNS", None)  # it would wrap the messages that the tests look for

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def sls2_run(tmp_path_factory):
    """The folder and the output of the README's main job."""
    from support import SLS2, command

    folder = tmp_path_factory.mktemp("sls2")
    return folder, command("run", SLS2, "-o", folder)
