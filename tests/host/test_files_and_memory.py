"""Drafts, write protection, and the limits of control groups."""

import os

import pytest

from grassgeo._host.atomic import atomic_path
from grassgeo._host.memory import _room_in_cgroups


def test_a_protected_file_is_kept(tmp_path):
    (path := tmp_path / "model.npz").write_text("earlier")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="write-protected"), atomic_path(path):
        pass
    assert path.read_text() == "earlier"


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_the_draft_of_a_private_file_is_private(tmp_path):
    (path := tmp_path / "model.npz").touch(0o600)
    with atomic_path(path) as draft:
        assert draft.stat().st_mode & 0o777 == 0o600
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("membership", "top", "limit", "used"),
    [
        ("0::/slurm/job/step", "", "memory.max", "anon"),
        ("3:cpu:/\n2:memory:/slurm/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_a_job_holds_for_its_steps(tmp_path, membership, top, limit, used):
    (step := tmp_path / top / "slurm/job/step").mkdir(parents=True)
    (step / limit).write_text("max")
    (step.parent / limit).write_text("1000")
    (step.parent / "memory.stat").write_text(f"file 600\n{used} 300\n")
    assert _room_in_cgroups(membership, tmp_path) == [700]
