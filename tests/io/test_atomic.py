import os
import struct

import pytest

from binno_jax.io.atomic import atomic_path


def test_the_file_appears_only_at_the_end_with_ordinary_permissions(tmp_path):
    target, plain = tmp_path / "fit.csv.gz", tmp_path / "plain"
    with atomic_path(target) as temporary:
        assert (temporary.parent, temporary.suffixes) == (tmp_path, [".csv", ".gz"])
        temporary.write_text("done")
        assert not target.exists()
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "done"
    plain.write_text("")
    assert target.stat().st_mode == plain.stat().st_mode


def test_overwriting_must_be_asked_for(tmp_path):
    target = tmp_path / "fit.txt"
    target.write_text("old")
    with pytest.raises(FileExistsError, match=r"--overwrite.*overwrite=True"), atomic_path(target):
        pass
    with atomic_path(target, overwrite=True) as temporary:
        temporary.write_text("new")
    assert target.read_text() == "new"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    target = tmp_path / "fit.txt"
    with pytest.raises(FileExistsError), atomic_path(target):
        target.write_text("theirs")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["theirs"]


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, failure):
    target = tmp_path / "fit.txt"
    target.write_text("old")
    with pytest.raises(failure), atomic_path(target, overwrite=True) as temporary:
        temporary.write_text("half")
        raise failure
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"), atomic_path(tmp_path / "a" / "b"):
        pass


def replace(path, text):
    with atomic_path(path, overwrite=True) as temporary:
        temporary.write_text(text)


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX links and pipes")
def test_only_files_are_written_and_a_link_may_lead_to_a_new_one(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("pipe", "loop"):
        with pytest.raises(OSError, match="name a file"):
            replace(tmp_path / name, "new")
    (tmp_path / "link").symlink_to("later")
    replace(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "later").read_text() == "new"


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="gives a file away")
@pytest.mark.parametrize("allowed", [True, False])
def test_the_owner_and_the_group_stay(tmp_path, monkeypatch, allowed):
    def refuse(*_):
        raise PermissionError

    target = tmp_path / "fit.txt"
    target.write_text("old and longer")
    os.chown(target, 1234, 5678)
    if not allowed:
        monkeypatch.setattr(os, "chown", refuse)
    replace(target, "new")
    assert (target.read_text(), target.stat().st_uid, target.stat().st_gid) == ("new", 1234, 5678)


def test_an_access_list_stays(tmp_path):
    target, name = tmp_path / "fit.txt", "system.posix_acl_access"
    target.write_text("old")
    # The owner and user 1234 may write, and the group nothing, though the mode reads 0660.
    entries = [(1, 6, -1), (2, 6, 1234), (4, 0, -1), (16, 6, -1), (32, 0, -1)]
    rules = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(target, name, rules)
    except (AttributeError, OSError):
        pytest.skip("the file system has no access lists")
    replace(target, "new")
    assert (target.read_text(), os.getxattr(target, name)) == ("new", rules)


def test_a_failure_within_a_linked_file_keeps_the_new_content(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    target = tmp_path / "fit.txt"
    target.write_text("old")
    (tmp_path / "twin").hardlink_to(target)
    monkeypatch.setattr("shutil.copyfileobj", full)
    with pytest.raises(OSError, match="partly written") as failure:
        replace(target, "new")
    assert (tmp_path / str(failure.value).rpartition(" is in ")[2]).read_text() == "new"
