import os
from pathlib import Path

import pytest
import torch
from support import GPU


@pytest.fixture(autouse=True)
def _float64_on_one_thread():
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def real_data():
    folder = os.environ.get("TORCHPFGPF_DATA")
    if not folder:
        pytest.skip("TORCHPFGPF_DATA does not name the folder of real data (see docs/results.md)")
    return Path(folder)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test that is not slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        firsts = {}
        for item in items:
            if "slow" not in item.keywords:
                firsts.setdefault((item.path, item.originalname), item)
        items[:] = firsts.values()
    for item in items:
        if item.get_closest_marker("gpu") and GPU == "cuda" and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="no CUDA device"))
