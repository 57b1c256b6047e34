"""Atomic writes, write protection, and how much memory is available."""

import os
import sys
from types import SimpleNamespace

import pytest

from grassgeo._host import memory
from grassgeo._host.files import atomic_path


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
    assert memory._free_in_cgroups(membership, tmp_path) == [700]


@pytest.fixture
def system(monkeypatch, tmp_path):
    """A system like Windows without psutil. Tests add Linux's files to the returned folder."""
    monkeypatch.setitem(sys.modules, "psutil", None)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    return tmp_path


def install_psutil(monkeypatch, available):
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(available=available))
    monkeypatch.setitem(sys.modules, "psutil", psutil)


def test_windows_is_guarded_only_with_psutil(system, monkeypatch):
    memory.check_fits(2**50, "The fit", "Use less.")
    install_psutil(monkeypatch, 2**30)
    memory.check_fits(2**30, "The fit", "Use less.")
    with pytest.raises(memory.TooLarge, match=r"2\.0 GiB of memory, but 1\.0 GiB is available"):
        memory.check_fits(2**31, "The fit", "Use less.")


def test_psutil_takes_the_place_of_total_memory_on_macos(system, monkeypatch):
    settings = {"SC_PHYS_PAGES": 1000, "SC_PAGE_SIZE": 4096}
    monkeypatch.setattr(os, "sysconf", settings.get, raising=False)
    assert memory.available() == 4096_000
    install_psutil(monkeypatch, 5000)
    assert memory.available() == 5000


def test_linux_keeps_the_limit_of_its_control_group(system, monkeypatch):
    install_psutil(monkeypatch, 8192)
    assert memory.available() == 8192
    (system / "self").mkdir()
    (system / "self/cgroup").write_text("0::/\n")
    (system / "memory.max").write_text("1000\n")
    assert memory.available() == 1000


def test_a_failing_psutil_is_ignored(system, monkeypatch):
    def virtual_memory():
        raise PermissionError

    monkeypatch.setitem(sys.modules, "psutil", SimpleNamespace(virtual_memory=virtual_memory))
    assert memory.available() == float("inf")


def test_the_real_psutil_is_read(monkeypatch, tmp_path):
    psutil = pytest.importorskip("psutil")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    assert 0 < memory.available() < psutil.virtual_memory().total
