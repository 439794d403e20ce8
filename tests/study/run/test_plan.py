import shutil
from types import SimpleNamespace

import pytest

from xlsim.study.config import schema
from xlsim.study.run.plan import Execution
from xlsim.study.runner import make_plan

LARGE = {"array": {"num_horizontal": 256, "num_vertical": 256}, "users": {"num_users": 100}}


def test_a_dry_run_prints_the_plan_and_writes_nothing(run, write_config, tmp_path, capsys):
    assert run(write_config(sweep={"tx_power": ["20 dBm", 2]}), "--dry-run") == 0
    output = capsys.readouterr().out
    for text in ("tx_power = 0.1: 10 drops of 4 users", "20 of 20 drops", "memory: ", "time: "):
        assert text in output
    assert not (tmp_path / "out").exists()


def test_a_sweep_that_compiles_at_every_point_is_pointed_out(run, write_config, capsys):
    values = {"linspace": [1, 300, 300]}
    assert run(write_config(sweep={"users.distance": values}, trials=5000), "--dry-run") == 0
    assert not capsys.readouterr().err
    assert run(write_config(sweep={"array.num_vertical": values}, trials=5000), "--dry-run") == 0
    assert "compiles 900 stages" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:.*any others run uncompiled")
def test_batches_and_stages_fit_the_memory_budget_whatever_the_trials(write_config):
    def plan(memory, **changes):
        study = schema.load(schema.Study, write_config(**changes))
        return make_plan(study, Execution(memory=memory))

    assert plan(4e9, **LARGE, trials=10**6).memory == plan(4e9, **LARGE, trials=100).memory < 4e9
    roomy, tight = (plan(memory, array=None, users=None, trials=1000) for memory in (4e9, 1.05e9))
    assert tight.points[0].batch_size < roomy.points[0].batch_size == 50
    assert tight.memory <= 1.05e9
    many = plan(2e9, sweep={"array.num_vertical": list(range(1, 41))}, trials=5000)
    assert many.num_stages == 120 > many.most_compiled > 20
    assert 1.9e9 < many.memory <= 2e9


def test_stages_beyond_the_memory_are_not_compiled(
    run, write_config, monkeypatch, compiled, capsys
):
    monkeypatch.setattr("xlsim.study.run.chunks._kept", {})
    monkeypatch.setattr("xlsim.core.ops.compile", lambda _: pytest.fail("it compiled"))
    assert run(write_config(), "--memory", "1.02GB") == 0
    assert "the memory holds 0, and any others run uncompiled" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        (LARGE, ["--memory", "2GB"], "GB of memory, and --memory allows 2 GB"),
        ({"array": {"num_horizontal": 10**6, "num_vertical": 10**6}}, [], "TB of memory, and this"),
        ({"trials": 10**8}, [], "400,000,000 SINRs a point; the limit is 250,000,000"),
    ],
)
def test_too_much_is_refused_with_the_estimate(
    run, write_config, capsys, changes, options, message
):
    assert run(write_config(**changes), *options) == 2
    assert message in capsys.readouterr().err


def test_results_that_would_not_fit_the_disk_are_refused(run, write_config, monkeypatch, capsys):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert run(write_config()) == 2
    assert "has 1 kB free" in capsys.readouterr().err
