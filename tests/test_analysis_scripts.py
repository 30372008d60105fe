"""The scripts that take parts out and move constants must really change their trials."""

import importlib

import pytest
from support import ROOT

import musik


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "analysis")
    return importlib.import_module


@pytest.mark.parametrize(
    "constant", [("algorithms.online.refit", "_RIDGE"), ("learning.states.splitting", "GAP")]
)
def test_a_changed_constant_reaches_the_trial(script, constant):
    settings = {"codebook": "learned", "clustering": False}
    with script("patching").changed({constant: "nonsense"}):
        row = musik.run_trial(5, 16, algorithm="musik-online", env="courier", set=settings)
    assert row["status"] == "failed"


def test_each_range_holds_its_constant(script):
    online, value_of = script("online_sensitivity"), script("patching").value_of
    for ranges in online.STATES, online.NETWORK:
        one, other = (online.draw(ranges, number) for number in (0, 1))
        for constant in one:
            low, high = sorted([one[constant], other[constant]])
            assert low <= value_of(constant) <= high and low < high
    for group in script("sensitivity").GROUPS:
        assert all(
            value_of((home, name)) is not None
            for home in group.values
            for name in group.values[home]
        )
    for patches in script("online_ablation").PATCHES.values():
        assert all(value_of(constant) != value for constant, value in patches.items())
