import errno
import os

import pytest

import rmpc
from rmpc.io.disk import opened_files, was_opened, write_atomically


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    file = tmp_path / "design.json"
    write_atomically(file, "old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(rmpc.InputError, match="cannot be written: No space left"):
        write_atomically(file, "new")
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


def test_unwritable_paths_are_named(tmp_path):
    with pytest.raises(rmpc.InputError, match="folder does not exist"):
        write_atomically(tmp_path / "none" / "design.json", "")
    with pytest.raises(rmpc.InputError, match="a folder, not a file"):
        write_atomically(tmp_path, "")


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_links_and_permissions_are_kept(tmp_path):
    file, link = tmp_path / "design.json", tmp_path / "latest.json"
    file.touch(0o600)
    link.symlink_to(file)
    write_atomically(link, "new")
    assert (link.is_symlink(), file.read_text(), file.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )


def test_the_files_that_a_problem_opens_are_recorded(load_text, tmp_path):
    (tmp_path / "model.csv").write_text("name,pole\nlag,0.5\n")
    with opened_files() as opened:
        load_text('[plant]\nA = "model.csv:B2:B2"')
        assert was_opened() == tuple(opened)
    assert [path.suffix for path in opened] == [".toml", ".csv"]
    assert not was_opened()
