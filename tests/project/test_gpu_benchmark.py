"""The command for someone who has a GPU, on whatever this machine has."""

import json

import pytest

from tests.helpers import python


@pytest.mark.slow
def test_every_use_agrees_with_the_cpu(tmp_path):
    done = python("-m", "bench.gpu", "--quick", "--json", tmp_path / "out.json")
    machine, rows = json.loads((tmp_path / "out.json").read_text()).values()
    assert [row["agrees"] for row in rows] == ["yes"] * 5
    assert ("No GPU was found" in done.stdout) == machine["device"].startswith("cpu")
