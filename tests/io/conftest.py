import numpy as np
import pytest
from savers import save_npz


@pytest.fixture
def detect(gfd, tmp_path):
    def run(arrays, *flags, save=save_npz):
        path = tmp_path / "mes données 1.MAT"
        save(path, arrays)
        status, _, errors = gfd("detect", path, "--output", "found.NPZ", *flags)
        return np.load("found.NPZ")["activity"] if status == 0 else errors

    return run
