import os
import shutil

import pytest
from hypothesis import HealthCheck, settings

# The matrices are small, and the tests already run on every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("COLUMNS", None)  # it would wrap the messages that the tests look for

pytest.register_assert_rewrite("random_rings.harness")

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


@pytest.fixture
def without_programs(monkeypatch):
    """PATH as on a machine that has neither elegant nor Tao."""
    folders = os.environ["PATH"].split(os.pathsep)
    kept = [path for path in folders if not any(shutil.which(name, path=path) for name in ("elegant", "tao"))]
    monkeypatch.setenv("PATH", os.pathsep.join(kept))


@pytest.fixture
def cluster(tmp_path):
    """Two Dask workers on this machine."""
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with LocalCluster(n_workers=2, threads_per_worker=2, **options) as running:
        yield running
