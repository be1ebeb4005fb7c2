"""Whatever could change a user's scores changes the digest, and little else does."""

import ctypes
import importlib
import sys
from pathlib import Path

import pytest
from helpers import small

import gfd_torch as gfd
from gfd_torch._fingerprint import CodeDigest

CODE = """
import dataclasses, functools, os, threading
import numpy as np, torch
import gfd_torch as gfd
import neighbour

SCALE, TABLE, SETTINGS = 11, np.full(3, 12j), {"a": [13]}
LOCK, PRIOR = threading.Lock(), gfd.EP(gfd.IndependentPrior(0.14))

@functools.lru_cache
def helper(x, default=15):
    import late
    return x * 16 + late.VALUE + sum(k * 17 for k in range(x)) + (x in {"a", "b", 18})

@dataclasses.dataclass
class Options:
    steps: int = 19

class Base(torch.nn.Module):
    @property
    def gain(self):
        return 20

class Net(Base):
    rate = 21
    def __init__(self):
        super().__init__()
        self.layer, self.options = torch.nn.Linear(1, 1, bias=False), Options()
        torch.nn.init.constant_(self.layer.weight, 22)

@functools.singledispatch
def by_type(x):
    pass

by_type.register(int, lambda x: 31)

def make(captured):
    net, part = Net(), functools.partial(max, 23)
    @torch.no_grad()
    def detector(y):
        with LOCK:
            np.load("weights.npy"), loadmat("table"), by_type(y), os.environ.get("MINE")
            return helper(SCALE) + neighbour.used(TABLE, SETTINGS, captured, net, part, PRIOR)
    return detector

def unrelated():
    return 99

root = make(24)
"""


@pytest.fixture
def digest(empty_folder, monkeypatch):
    sys.path.insert(0, str(empty_folder))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def of(old="", new=""):
        for name, text in {
            "neighbour.py": "def used():\n    return 25\nREAD_BY_OTHERS = 29\n",
            "late.py": "VALUE = 26\n",
            "weights.npy": "27",
            "table.mat": "30",
        }.items():
            Path(name).write_text(text.replace(old, new))
            monkeypatch.delitem(sys.modules, Path(name).stem, raising=False)
        monkeypatch.setenv("MINE", "28".replace(old, new))
        importlib.invalidate_caches()
        exec(CODE.replace(old, new), names := {"__name__": "__main__"})
        return CodeDigest(names["root"]).value

    return of


def test_every_edit_that_matters_is_seen_and_no_other(digest):
    plain = digest()
    assert [k for k in range(11, 32) if digest(str(k), "77") == plain] == []
    assert plain == digest("99", "77") == digest("\nSCALE", "\n\n# a\nSCALE")


def test_what_cannot_be_read_is_never_reused_without_a_version(empty_folder, no_plots):
    handle = ctypes.pointer(ctypes.c_double(1))

    def mine(y, pilots, gains, noise_power):
        return (pilots.mH @ y).abs().mean(-1) ** handle[0]

    def threshold(detector):
        return gfd.compare([detector], small(), realizations=9, output_dir="out").rows[0][
            "threshold"
        ]

    with pytest.warns(UserWarning, match="starts afresh"):
        before, handle[0] = threshold(mine), 2
        assert threshold(mine) != before
    before, handle[0] = threshold(gfd.Method(mine, version="1")), 3
    assert (
        threshold(gfd.Method(mine, version="1"))
        == before
        != threshold(gfd.Method(mine, version="2"))
    )
