"""What can be seen of a sweep while it runs: ``status --watch`` and ``--tensorboard``."""

import re
import struct
from pathlib import Path

import pytest
from inprocess import Here
from tensorboardX.proto.event_pb2 import Event

import musik
from musik.cli import status
from musik.store import checkpoints
from musik.store.folder import Store
from musik.sweep import driver
from musik.trial.lab import reporter

ONLINE = "--algorithm musik-online --env FrozenLake-v1 --horizon 8 --episodes 100"


def scalars(folder):
    """By name, the steps and values in a trial's one event file."""
    (file,) = Path(folder).iterdir()
    content, found = file.read_bytes(), {}
    while content:
        (size,) = struct.unpack("Q", content[:8])
        event, content = Event.FromString(content[12 : 12 + size]), content[16 + size :]
        for value in event.summary.value:
            found.setdefault(value.tag, []).append((event.step, value.simple_value))
    return found


def assert_has_the_curves(out):
    for key, curve in musik.load_curves(out).groupby("trial_id"):
        steps, values = zip(
            *scalars(Path(out, "tensorboard", key))["eval/mean_return"], strict=True
        )
        assert list(steps) == list(curve["episodes_used"])
        assert values == pytest.approx(list(curve["mean_return"]))


@pytest.fixture
def at_each_checkpoint(in_process, monkeypatch):
    monkeypatch.setattr(Here, "report_seconds", 0)
    monkeypatch.setattr(reporter, "_CHECKPOINT_DUTY", 1e9)
    monkeypatch.setattr(driver, "_SNAPSHOT_DUTY", 1e9)
    save, calls = checkpoints.save, []

    def install(action):
        def save_then_act(*args):
            calls.append(save(*args))
            action(len(calls))

        monkeypatch.setattr(checkpoints, "save", save_then_act)

    return install


def test_events_come_during_a_trial_and_once_each_after_a_resume(cli, at_each_checkpoint):
    def stop(calls):
        if calls == 6:
            raise KeyboardInterrupt

    at_each_checkpoint(stop)
    assert cli(f"run {ONLINE} --tensorboard --out s3:out").status == 130
    (folder,) = Path("s3:out/tensorboard").iterdir()
    early = scalars(folder)
    assert "resuming" in cli(f"run {ONLINE} --tensorboard --out s3:out").err
    assert_has_the_curves("s3:out")
    phases = {f"loss/{phase}" for phase in musik.load_layers("s3:out")["phase"]}
    assert set(early) >= {"eval/mean_return", *phases}
    for name, values in early.items():
        assert scalars(folder)[name][: len(values)] == values != scalars(folder)[name]
    assert not Path("s3:out/progress.json").exists()


def test_finished_trials_get_their_curves_and_are_not_run_again(cli):
    sweep = "sweep --horizons 2 --episodes 100 --seeds 1,2 --backend local --out out"
    cli(sweep)
    assert not Path("out/tensorboard").exists()
    assert "2 of 2 trials are already" in cli(f"{sweep} --tensorboard").err
    assert_has_the_curves("out")
    assert "needs --out" in cli("run --horizon 2 --episodes 100 --tensorboard").err


@pytest.mark.ray
@pytest.mark.system
def test_a_sweep_on_ray_is_watched_to_its_end(drivers, tmp_path):
    line = "sweep --algorithms musik-online --env Taxi-v4 --horizons 30 --episodes 3000 --seeds 1"
    sweep = drivers.start(f"{line} --cpus 1 --tensorboard --out out")
    sweep.wait_for((tmp_path / "out/progress.json").exists)
    watch = drivers.start("status out --watch")
    sweep.finish(0)
    assert re.search(r"(?s)running  1\n.*out: finished\n  done     1", watch.finish(0))
    assert_has_the_curves(tmp_path / "out")


def test_status_shows_a_running_trial_and_the_time_left(cli, at_each_checkpoint):
    seen, store = [], Store("out")
    at_each_checkpoint(lambda _: seen.append(status._text(store, status._Rows(store), True)))
    cli(f"run {ONLINE} --out out")
    curve = musik.load_curves("out")
    assert f"{curve['trial_id'][0]}    0%, 0 episodes, no return yet" in seen[0]
    assert "time left: not known yet" in seen[0] and "time left: about 0" in seen[-1]
    percent, used, latest = re.search(r"(\d+)%, (\d+) episodes, return (\S+)", seen[-1]).groups()
    assert 50 < int(percent) == int(used) < 100
    earlier = curve["mean_return"][curve["episodes_used"] < int(used)]
    assert float(latest) == pytest.approx(earlier.iloc[-1])


def test_watching_prints_each_change_and_ends_with_the_driver(cli, monkeypatch):
    row, held = musik.run_trial(2, 100), Store("out").writing()
    store = held.__enter__()
    store.write_json("plan.json", {"trials": [row["trial_id"]]})
    turns = iter(
        [
            lambda: store.write_rows("trials", "one", [row | {"status": "failed", "error": "Oh"}]),
            lambda: None,
            lambda: store.write_rows("trials", "one", [row]),
            lambda: held.__exit__(None, None, None),
        ]
    )
    monkeypatch.setattr(status.time, "sleep", lambda _: next(turns)())
    result = cli("status out --watch")
    frames = re.findall(r"out: (\w+)\n  done +(\d).*\n  failed +(\d)", result.out)
    assert list(map(" ".join, frames)) == [
        "running 0 0",
        "running 0 1",
        "running 1 0",
        "finished 1 0",
    ]
    assert result.status == 0 and "\x1b" not in result.out
