"""MusIK works when pip has installed it, away from the checkout.

Each test has a new environment. To save gigabytes, that finds its dependencies in this one.
"""

import os
import subprocess
import sys
import sysconfig
import venv

import pandas as pd
import pytest
from support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.ray]


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_musik_deep_and_a_tuned_sweep(tmp_path, source):
    """Both are built from the last commit."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "RAY_"))}

    def run(program, line, *words):
        done = subprocess.run(
            [program, *line.split(), *words], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("git", "clone --quiet --depth 1", ROOT.as_uri(), "clone")
        run(sys.executable, "-m build --no-isolation --outdir dist clone")  # By way of an sdist.
        (wanted,) = tmp_path.glob("dist/*.whl")
    venv.create(own := tmp_path / "venv", symlinks=True)
    (packages,) = own.glob("lib/*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    python, musik = own / "bin/python", own / "bin/musik"
    run(
        python,
        "-m pip install --no-index --no-deps --no-build-isolation --ignore-installed",
        wanted,
    )
    assert run(python, "-c", "import musik; print(musik.__file__)").startswith(str(packages))

    run(musik, "run --algorithm musik-deep --env CartPole-v1 --horizon 20 --steps 300 --out deep")
    assert pd.read_parquet(tmp_path / "deep/trials")["env_steps"].tolist() == [300]
    run(musik, "sweep --horizons 3 --episodes 300 --seeds 1 --tune 2 --cpus 1 --out tuned")
    run(musik, "report tuned")
    assert sorted(pd.read_csv(tmp_path / "tuned/tuning.csv")["chosen"]) == [False, True]
    assert pd.read_csv(tmp_path / "tuned/returns.csv")["solved"].tolist() == [1]
