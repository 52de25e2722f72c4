"""A sweep's job is known by its settings."""

import pytest
from helpers.forked import forked
from helpers.runs import contents, summary
from omegaconf import OmegaConf


@pytest.fixture
def sweep(tmp_path):
    def jobs(*arguments, code=0):
        common = ["experiment=wgan_linear", "scale=smoke", "method=gda", "iterations=2", "seeds=1", "out_dir=sweep"]
        ended, said = forked(tmp_path, "-m", *common, *arguments)
        assert ended == code, said
        configs = {int(path.parent.name): OmegaConf.load(path) for path in tmp_path.glob("sweep/*/config.yaml")}
        assert all(summary(tmp_path / "sweep" / str(job))["seed"] == each.seed for job, each in configs.items())
        return [(configs[job].penalty, configs[job].seed) for job in range(len(configs))]

    return jobs


def test_it_gains_values_and_keeps_what_is_done(sweep, tmp_path):
    assert sweep("penalty=1,2") == [(1, 0), (2, 0)]
    done = {name: text for name, text in contents(tmp_path).items() if "multirun" not in name}
    assert sweep("penalty=1,2", "seed=0,1", "resume=true") == [(1, 0), (2, 0), (1, 1), (2, 1)]
    assert sweep("penalty=3,2", "seed=1", "resume=true") == [(1, 0), (2, 0), (1, 1), (2, 1), (3, 1)]
    assert done.items() <= contents(tmp_path).items()


def test_overwrite_replaces_the_same_job_or_else_goes_by_number(sweep, tmp_path):
    sweep("penalty=1,2")
    first = contents(tmp_path / "sweep/0")
    assert sweep("penalty=2", "overwrite=true") == [(1, 0), (2, 0)] and contents(tmp_path / "sweep/0") == first
    assert sweep("penalty=3,4", "overwrite=true") == [(3, 0), (4, 0)]


def test_one_refused_job_leaves_the_whole_sweep_as_it_was(sweep, tmp_path):
    sweep("penalty=1,2")
    before = contents(tmp_path)
    sweep("penalty=3,-1", "overwrite=true", code=1)
    sweep("penalty=3,4", code=1)
    assert contents(tmp_path) == before
