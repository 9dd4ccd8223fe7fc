"""With NUMBA_DISABLE_JIT=1 the kernels run as Python, so that a debugger can step through a frame."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from spaam_core.simulation import simulate
from tests.core.traffic import run


def small_scene():
    scene = simulate(20, 30, fps=1, seed=3, lonlat=False, clutter=0.2, split_rate=0.05)
    points = run(scene.frames(), scene.roads)
    return np.column_stack([points.track_id, points.frame, points.confidence]).tolist()


def test_plain_python_gives_the_tracks_of_the_compiled_kernels():
    program = f"from {__name__} import small_scene; print(small_scene())"
    printed = subprocess.check_output(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", program],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)},
    )
    compiled = np.array(small_scene())
    assert len(compiled) > 300
    assert np.array(json.loads(printed)) == pytest.approx(compiled, abs=0.01)
