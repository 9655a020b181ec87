"""Jobs on joblib's backends."""

import subprocess
import sys

PROGRAM = """
import joblib, mixqr

def numbers():
    options = dict(data=mixqr.datasets.load("sleepstudy"), n_jobs=2, seed=1)
    grid = mixqr.fit("Reaction ~ Days + (1|Subject)", tau=[0.25, 0.5], **options)
    resampled = mixqr.fit("Reaction ~ Days + (1|Subject)", se="bootstrap(20)", **options)
    return grid[0.25].coef.tolist(), resampled.se.tolist()

if __name__ == "__main__":
    alone = numbers()
    with joblib.parallel_config("multiprocessing"):
        assert numbers() == alone
"""


def test_the_multiprocessing_backend_gives_the_numbers_of_one_process(tmp_path):
    """It forks, so it runs apart from the threads that other tests have left."""
    (tmp_path / "program.py").write_text(PROGRAM)
    run = subprocess.run(
        [sys.executable, tmp_path / "program.py"], capture_output=True, text=True, timeout=200
    )
    assert run.returncode == 0, run.stderr
