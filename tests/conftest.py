import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    default = os.environ.get("NSDP_DATA", ROOT.parent / "shared" / "data")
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
