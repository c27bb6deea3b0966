import gc
import os
from pathlib import Path

import jax
import pytest

from nsdp_jax._host import schedule

jax.config.update("jax_enable_x64", True)

# The suite's time is nearly all compilation, which these flags halve. Only jaxlib 0.10 has the
# last, and an unknown flag is fatal.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# Tracing makes millions of objects. Sweeping them, and noting where each arose, takes a tenth.
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)

pytest.register_assert_rewrite("helpers")


def pytest_addoption(parser):
    default = os.environ.get("NSDP_DATA", Path(__file__).parents[2] / "shared" / "data")
    parser.addoption("--data", default=default, type=Path, help="the reference data folder")


@pytest.fixture
def data_folder(request):
    folder = Path(request.config.getoption("--data"))
    if not (folder / "sdplib").is_dir():
        pytest.skip("SDPLIB and COMPleib are not shipped with the project; pass --data FOLDER")
    return folder


@pytest.fixture(autouse=True, scope="module")
def forget_compiled_programs():
    # Each compiled solve maps about a thousand memory regions, and Linux allows 65,530.
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def never_switching(monkeypatch, request):
    """A solve's way must not depend on the tests before it. So none switches, unless marked to."""
    if not request.node.get_closest_marker("switching"):
        monkeypatch.setattr(schedule.Schedule, "switches", lambda *_: False)


@pytest.fixture(
    params=[None, pytest.param(True, marks=pytest.mark.slow)], ids=["stepped", "compiled"]
)
def compiled(request):
    """For `solve(..., compiled=compiled)`."""
    return request.param


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
