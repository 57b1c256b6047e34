import json

import numpy as np
import pytest

from tests.helpers import command, waves


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command beside u.npy. Gives its JSON, its text, or with `fails` its one error line."""
    monkeypatch.chdir(tmp_path)
    np.save("u.npy", waves())

    def run(line, fails=False):
        status, (out, err) = command(line.split()), capsys.readouterr()
        assert bool(status) == fails, err
        if fails:
            (message,) = [line for line in err.splitlines() if not line.startswith("note: ")]
            return message
        return json.loads(out) if "--json" in line else out

    return run
