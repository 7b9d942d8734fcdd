import os
import warnings
from pathlib import Path

import cuda_stand_in
import hypothesis
import numpy as np
import pytest

import odl_caol

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None
)
hypothesis.settings.load_profile("seeded")

collect_ignore = ["device_watch.py", "pretend_cuda.py"]  # they need PyTorch, and have no test

GIVEN = os.environ.get("ODL_CAOL_DATA")
DATA = Path(GIVEN).resolve() if GIVEN and Path(GIVEN, "xcat").is_dir() else None
if DATA:
    os.environ["ODL_CAOL_DATA"] = str(DATA)  # tests change the working folder
elif GIVEN and os.environ.get("CI"):
    raise pytest.UsageError(f"ODL_CAOL_DATA = {GIVEN} does not hold the data, and CI must not skip")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in filter(lambda item: item.get_closest_marker("sampled"), items):
        if item.function in seen:
            item.add_marker("slow")
        seen.add(item.function)


def pytest_runtest_setup(item):
    if item.get_closest_marker("data") and DATA is None:
        pytest.skip("ODL_CAOL_DATA does not name the data folder")


def pytest_terminal_summary(terminalreporter):
    count = sum("gpu" in report.keywords for report in terminalreporter.getreports("passed"))
    if count and "astra_cuda" not in odl_caol.available_backends():
        terminalreporter.write_line(
            f"NO GPU WAS USED: {count} gpu tests passed on a CPU stand-in for ASTRA's kernels"
        )


@pytest.fixture
def stand_in_gpu(monkeypatch):
    astra = pytest.importorskip("astra")
    cuda_stand_in.install(monkeypatch)
    yield astra.experimental
    cuda_stand_in.forget_gpu()


@pytest.fixture(autouse=True)
def gpu_or_its_stand_in(request):
    if request.node.get_closest_marker("gpu") and "astra_cuda" not in odl_caol.available_backends():
        request.getfixturevalue("stand_in_gpu")


@pytest.fixture
def data_folder():
    return DATA


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def pretend_gpu(monkeypatch):
    """PyTorch has the device cuda:0, which is the CPU in disguise."""
    pytest.importorskip("torch")
    import pretend_cuda

    pretend_cuda.install(monkeypatch)


@pytest.fixture(params=["cpu", pytest.param("cuda:0", marks=pytest.mark.gpu)])
def device(request):
    torch = pytest.importorskip("torch")
    if request.param != "cpu" and not torch.cuda.is_available():
        request.getfixturevalue("pretend_gpu")
    torch.set_num_threads(1)  # on arrays this small its threads only wait for each other
    torch.set_printoptions(threshold=1, edgeitems=1)  # ODL 1.0.0 formats each tensor that it gets
    return request.param


@pytest.fixture(scope="session")
def cluster():
    distributed = pytest.importorskip("distributed")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with distributed.Client(
            n_workers=2, threads_per_worker=1, dashboard_address=None, set_as_default=False
        ) as client:
            yield client
