"""The cache of a loop whose steps are in another file."""

import os
import subprocess
import sys

STEP = "from mixqr.numerics import loop_step\n@loop_step\ndef step(x):\n    return x + {}\n"
LOOP = """from mixqr.numerics import compiled_loop
from steps import step
@compiled_loop
def loop(x):
    return step(x)
"""


def test_a_cached_loop_follows_an_edit_to_its_step(tmp_path):
    def run():
        command = [sys.executable, "-B", "-c", "from loops import loop; print(loop(1))"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return int(subprocess.check_output(command, cwd=tmp_path, env=environment))

    (tmp_path / "loops.py").write_text(LOOP)
    (tmp_path / "steps.py").write_text(STEP.format(1))
    assert run() == 2
    assert list((tmp_path / "cache").rglob("loops.*.nbi"))
    (tmp_path / "steps.py").write_text(STEP.format(10))
    assert run() == 11
