"""Progress bars."""

import io
import sys

from grassgeo._host.notices import progress


def test_progress_shows_only_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    assert progress(blocks := [1, 2], "pass") is blocks
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert progress(blocks, "pass").desc == "pass"
