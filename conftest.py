import gc
import os

# Before torch loads, and for every process that a test starts: tests run side by side.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The real loggers write to local files, and report to nobody.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_SILENT="true")
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_ALLOW_FILE_STORE="true", DO_NOT_TRACK="1")

import hypothesis
import pytest

from tests.devices import cuda, emulator, gpu, mps, pytest_pyfunc_call  # noqa: F401

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # an earlier test's `seed_everything`
        os.environ.pop(name, None)
    gc.freeze()  # each Lightning trial collects garbage, and need not search the libraries for it
