import os
import sys

import pytest
import torch

# The problems are tiny, and the test workers already fill the cores.
torch.set_num_threads(1)
# Otherwise torch warns of a lossy cast once in a process, and later tests would miss theirs.
torch.set_warn_always(True)

# Two-process tests talk over the loopback interface only.
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")

DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])  # importing a user's file adds its folder
    return tmp_path


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than a tiny study."""
    monkeypatch.setattr("gfd_torch.Results.write_plots", lambda *_: [])
    if "lightning" in sys.modules:
        monkeypatch.setattr("gfd_torch.training.progress.LearningCurve.write", lambda *_: None)


@pytest.fixture
def gfd(capsys, empty_folder):
    """Runs the command line in an empty folder, and returns its status, output and errors."""
    from gfd_torch.cli.main import main

    def run(*words):
        status = main([str(word) for word in words])
        return (status, *capsys.readouterr())

    return run
