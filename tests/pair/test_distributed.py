"""Two gloo processes on loopback run every case in two_ranks.py once; each test reads one outcome."""

import json
import os
import subprocess
import sys

import pytest
import two_ranks
from table import ROOT

pytestmark = pytest.mark.xdist_group("two_ranks")


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    ranks = [
        subprocess.Popen(
            [sys.executable, two_ranks.__file__, folder, str(rank)],
            env=os.environ | loopback | {"LOCAL_RANK": str(rank), "PYTHONPATH": str(ROOT / "tests")},
        )
        for rank in range(2)
    ]
    try:
        for process in ranks:
            process.wait(timeout=400)
    finally:
        for process in ranks:
            process.kill()
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.parametrize("case", two_ranks.CASES)
def test_two_ranks_equal_one_process(case, outcomes):
    for rank in outcomes:
        assert rank.get(case) == "passed", rank.get(case)
