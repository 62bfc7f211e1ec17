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
