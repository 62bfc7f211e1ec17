"""What every command and every public writer owes to the files that are already there."""

import os
import stat
import zipfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import binno_jax as bj
from binno_jax import io, plot
from binno_jax.cli import _COMMANDS, demo, ledger, shared
from binno_jax.datasets import moving_square, planted

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX modes and links")

M = planted(2, shape=(30, 20), density=0.6).matrix
FAST = "--method palm --max-iter 20"
#: Each command line, and a file that it writes.
COMMANDS = {
    "demo": ("demo -o out", "demo.png"),
    "fill": ("fill m.csv -o out/filled.csv", "filled.csv"),
    "factorize": (f"factorize m.csv -r 2 {FAST} -o out", "x.csv"),
    "apply": ("apply fit.npz m.csv -o out", "x.csv"),
    "sweep": (f"sweep m.csv --ranks 1 --n-init 1 --no-held-out {FAST} -o out", "sweep.csv"),
    "video": ("video clip.npy -o out", "mask.mp4"),
    "reproduce": ("reproduce synthetic --data m.csv -o out", "synthetic.md"),
}
fit = cache(lambda: bj.factorize(M, 2, method="palm", max_iter=20))
WRITERS = {
    "write_table": ("t.csv", lambda path, **how: io.write_table(path, M, **how)),
    "save_fit": ("f.npz", lambda path, **how: io.save_fit(path, fit(), **how)),
    "write_video": (
        "v.mp4",
        lambda path, **how: io.write_video(path, np.ones((2, 16, 16)), 9, **how),
    ),
    "save": ("p.png", lambda path, **how: plot.save(Figure((1, 1)), path, **how)),
}


@pytest.fixture(autouse=True)
def run(run_cli, monkeypatch):
    """Runs a command line. The long computations and the pictures are made short."""
    io.write_table("m.csv", M)
    np.save("clip.npy", moving_square(8, shape=(16, 16)).frames)
    Path("out").mkdir()
    io.save_fit("fit.npz", fit())
    findings = SimpleNamespace(text=lambda: "found", data=dict, pictures={})
    monkeypatch.setattr("binno_jax.experiments.synthetic.run", lambda *_, **__: findings)
    monkeypatch.setattr(shared, "save_picture", lambda _, path: plot.save(Figure((1, 1)), path))
    monkeypatch.setattr(demo, "_fits", lambda _: {})
    before = os.umask(0o022)
    yield lambda line: run_cli(*line.split())
    os.umask(before)


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_no_writer_is_left_out():
    public = {name for module in (io, plot) for name in module.__all__}
    assert {name for name in public if name.startswith(("write", "save"))} == WRITERS.keys()
    assert COMMANDS.keys() == set(_COMMANDS)


@pytest.mark.parametrize("name", [*COMMANDS, *WRITERS])
def test_modes_links_and_other_peoples_files_are_kept(run, monkeypatch, name):
    file = Path("out", COMMANDS[name][1] if name in COMMANDS else WRITERS[name][0])

    def write():
        if name in WRITERS:
            return WRITERS[name][1](file, overwrite=True)
        outcome = run(f"{COMMANDS[name][0]} --overwrite")
        assert outcome.code == 0, outcome.err

    def rewrites(path):
        os.utime(path, (0, 0))
        write()
        return os.stat(path).st_mtime > 0 and path.read_bytes() == file.read_bytes()

    write()
    assert mode(file) == 0o644
    exposed, fsync = [], os.fsync

    def watch(descriptor):
        """Called when a temporary file is full."""
        for path in Path().rglob(f".partial-*{file.suffix}"):
            same = path.read_bytes()[:30] == file.read_bytes()[:30]
            exposed.append(same and mode(path) & 0o077 and mode(path.parent) & 0o077)
        fsync(descriptor)

    file.chmod(0o600)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", watch)
        assert rewrites(file) and mode(file) == 0o600 and exposed and not any(exposed)

    real = file.rename("real")
    file.symlink_to("../real")
    real.chmod(0o640)
    assert rewrites(real) and file.is_symlink() and mode(real) == 0o640

    file.unlink()
    file.hardlink_to(real)
    assert rewrites(real) and file.samefile(real) and mode(real) == 0o640

    Path("out").rename("elsewhere")
    Path("out").symlink_to("elsewhere")
    assert rewrites(real) and Path("out").is_symlink()
    assert not list(Path().rglob(".partial*"))

    # Where the user names the file, replacing it takes asking. Where a command does, it never is.
    file.write_text("mine")
    before = snapshot()
    if name in WRITERS:
        with pytest.raises(FileExistsError):
            WRITERS[name][1](file)
    elif name == "fill":
        assert "--overwrite" in run(COMMANDS[name][0]).error
    else:
        assert "no run" in run(f"{COMMANDS[name][0]} --overwrite").error
        Path("out", ledger.NAME).rename("list")
        assert "--overwrite" not in run(COMMANDS[name][0]).error
        assert file.name in run(f"{COMMANDS[name][0]} --overwrite").error
        Path("list").rename(Path("out", ledger.NAME))
    assert snapshot() == before


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("factorize", "factorize out/x.csv"),
        ("factorize", "factorize m.csv --known out/y.csv"),
        ("factorize", "factorize m.csv --uncertainty link"),
        ("factorize", "sweep out/fit.npz --variable x"),
        ("sweep", "sweep out/sweep.csv"),
        ("video", "video out/mask.mp4"),
        ("video", "video out"),
        ("reproduce", "reproduce synthetic --data out/synthetic.md"),
    ],
)
def test_an_earlier_result_is_kept_when_it_is_the_input(run, first, second):
    assert run(COMMANDS[first][0]).code == 0
    Path("link").symlink_to("out/x.csv")
    before = snapshot()
    assert "is an input" in run(f"{second} -o out --overwrite").error
    assert snapshot() == before


def test_overwriting_leaves_one_runs_files_and_those_of_other_jobs(run):
    def names():
        return {path.name for path in Path("out").iterdir()} - {ledger.NAME}

    Path("out/filled.csv").write_text("mine")
    others = {"filled.csv", "synthetic.md", "synthetic.json"}
    for name in ("reproduce", "factorize"):
        assert run(COMMANDS[name][0]).code == 0
    assert run("factorize m.csv --resume out --max-iter 20 -o out --overwrite").code == 0
    assert names() == others | {"fit.npz", "fit.png", "loadings.csv", "x.csv", "y.csv"}
    assert run(f"{COMMANDS['sweep'][0]} --overwrite").code == 0
    assert names() == others | {"sweep.csv", "sweep.png"}
    assert "--overwrite" in run(COMMANDS["factorize"][0]).error
    assert run(f"{COMMANDS['factorize'][0]} --overwrite").code == 0
    assert names() == others | {"fit.npz", "fit.png", "loadings.csv", "x.csv", "y.csv"}


@pytest.mark.parametrize("text", ["{", "[]", '{"runs": [["x.csv"]]}', '{"runs": [{"../m": "0"}]}'])
def test_a_damaged_list_of_results_is_named(run, text):
    Path("out", ledger.NAME).write_text(text)
    assert "damaged" in run("demo -o out --overwrite").error


def test_filling_loses_nothing_of_the_input(run):
    Path("long.csv").write_text("who,what,when,stars\nann,x,May,5\nbob,x,June,4\n")
    Path("parts").mkdir()
    for name in "ab":
        pd.DataFrame({"u": [1.5, 2.5], "v": [0.5, 3.5]}).to_parquet(f"parts/{name}.parquet")
    before, long = snapshot(), "--rows who --columns what --values stars"
    assert "cannot be replaced" in run(f"fill long.csv -o long.csv --overwrite {long}").error
    assert "elsewhere" in run("fill parts -o parts/a.parquet --overwrite").error
    assert snapshot() == before

    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("m.csv")
        archive.writestr("README.txt", "by me")
    Path("a.zip").chmod(0o600)
    for name in ("a.zip", "b.zip"):
        assert run(f"fill a.zip -o {name} --overwrite").code == 0
        assert (zipfile.Path(name, "README.txt").read_text(), mode(name)) == ("by me", 0o600)
