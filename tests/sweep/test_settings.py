"""Keys of ``--set`` that have been retired."""

import pytest

import musik
from musik.algorithms import ALGORITHMS

TABULAR = {"algorithm": "musik-tab", "env_args": {"observations": "discrete"}}


@pytest.fixture
def retired_key(monkeypatch):
    settings = type(ALGORITHMS["musik-tab"].presets["tuned"])
    monkeypatch.setattr(settings, "RETIRED", ("old_key",), raising=False)


def test_a_retired_key_changes_nothing_and_warns_once(retired_key, cli):
    line = "run --algorithm musik-tab --env-arg observations=discrete --horizon 2 --episodes 400"
    assert cli(f"{line} --out plain").status == 0
    given = cli(f"{line} --set Old-Key=1 --out given")
    assert given.status == 0
    assert given.err.count("--set old_key no longer does anything for musik-tab") == 1
    plain, other = (list(musik.load_trials(name)["trial_id"]) for name in ("plain", "given"))
    assert plain == other


def test_an_unknown_key_is_refused_and_no_retired_one_is_offered(retired_key):
    with pytest.raises(musik.InputError, match="unknown hyperparameter") as refusal:
        musik.run_trial(2, 400, set={"old_keys": 1}, **TABULAR)
    assert "old_key" not in str(refusal.value).replace("old_keys", "")
