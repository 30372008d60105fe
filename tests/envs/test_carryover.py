"""Episodes that depend on earlier ones: the return of a new copy, or the cause by name."""

import json

import pytest

RUN = "run --json --algorithm forgetful:practises --episodes 64 --env forgetful:"


@pytest.mark.slow_except("Walker")
@pytest.mark.parametrize("name", ["Walker", "Walker --env-arg noisy=yes", "walkers"])
def test_what_a_reset_forgets_is_as_in_a_new_copy(cli, name):
    near, far = (json.loads(cli(f"{RUN}{name} --horizon {h}").out) for h in (2, 20))
    assert (near["mean_return"], far["mean_return"]) == (0, 1)
    assert "leaves Walker.engine as the last episode left it" in near["notes"]


@pytest.mark.parametrize(
    ("name", "order", "message"),
    [
        ("SharedWalker", None, "keeps state between episodes"),
        ("walkers --env-arg apart=yes", None, "keeps state between episodes, in Walker.engine"),
        ("Cases", "by reset", "keeps state between episodes, in Cases.case"),
        ("Cases", "by step", "keeps state between episodes, in Cases.case"),
        ("Cases", "restarted", "starts a fixed sequence again"),
        ("Cases", "restarted by step", "starts a fixed sequence again"),
    ],
)
def test_what_a_new_copy_would_not_mend_is_refused(cli, name, order, message):
    result = cli(f"{RUN}{name} --horizon 2", *["--env-arg", f"order={order}"] * bool(order))
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_what_only_the_policy_reaches_fails_the_trial(cli):
    row = json.loads(cli(f"{RUN}Door --horizon 24").out)
    assert row["status"] == "failed"
    assert "keeps state between episodes, in Door.open" in row["error"]


@pytest.mark.parametrize(("name", "value"), [("Cases --env-arg order=drawn", 4.5), ("Counts", 1)])
def test_what_has_no_bearing_on_a_seeded_episode_is_let_be(cli, name, value):
    result = cli(f"{RUN}{name} --horizon 1 --eval-episodes 500")
    assert json.loads(result.out)["mean_return"] == pytest.approx(value, rel=0.1)
    assert "warning" not in result.err


@pytest.mark.parametrize("which", ["np_random", "numpy.random"])
def test_check_notices_a_reset_that_always_seeds_alike(cli, which):
    said = cli(f"check --env forgetful:Reseeded --env-arg which={which}").out
    assert "not honoured: every reset seeds" in said and f"{which} alike" in said
