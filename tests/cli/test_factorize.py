import argparse
import inspect
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import binno_jax as bj
from binno_jax.cli import ledger, main, shared
from binno_jax.datasets import planted
from binno_jax.io import load_fit, read_matrix, write_table

M = planted(5).matrix
FILES = ["fit.npz", "fit.png", "loadings.csv", "x.csv", "y.csv"]


@pytest.fixture
def factorize(run_cli):
    np.save("m.npy", M)
    return lambda flags: run_cli("factorize", *flags.split())


def contents(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.name != ledger.NAME)


def test_noise_gives_a_report_and_no_factors(factorize):
    np.save("noise.npy", np.random.default_rng(0).normal(size=M.shape))
    code, out, err = factorize("noise.npy --out a")
    assert (code, contents("a")) == (0, FILES[:2]) and load_fit("a/fit.npz").y.shape == (0, 80)
    assert "0 found above the noise" in out and err.count("warning") == 1


def test_labelled_table_with_missing_cells(factorize):
    rows, columns = ("=1+1", *(f"r{i}" for i in range(99))), tuple(f"${j}^$x" for j in range(80))
    hidden = np.eye(100, 80, dtype=bool)
    write_table("m.csv", np.where(hidden, np.nan, M), rows, columns)
    code, out, err = factorize("m.csv --rank 5 --out a/b")
    assert (code, err, contents("a/b")) == (0, "", FILES)
    assert "100 x 80 matrix, header, row labels, 80 missing cells" in out
    x, y = read_matrix("a/b/x.csv"), read_matrix("a/b/y.csv")
    assert (x.row_labels, y.column_labels, x.column_labels) == (rows, columns, y.row_labels)
    assert pd.read_csv("a/b/x.csv", index_col=0).index[0] == "'=1+1"
    assert np.abs(x.values @ y.values - M)[hidden].max() < 0.06
    np.testing.assert_array_equal(load_fit("a/b/fit.npz").x, x.values.astype(np.float32))
    assert load_fit("a/b/fit.npz").summary() in out
    table, written = load_fit("a/b/fit.npz").loadings(), read_matrix("a/b/loadings.csv")
    assert (written.row_labels, written.column_labels) == (tuple(table.index), tuple(table))
    np.testing.assert_allclose(written.values, table, atol=1e-6)
    assert "of the variance, fitted around 80" in out and "relative error" not in out


def test_offsets_and_scales(factorize, monkeypatch):
    monkeypatch.setattr(shared, "save_picture", lambda *_: None)
    units, hidden = np.logspace(0, 2, 80), np.eye(100, 80, dtype=bool)
    table, rows = (M + 7 + np.arange(100)[:, None] / 50) * units, ["=1+1", *map(str, range(99))]
    write_table("m.csv", np.where(hidden, np.nan, table), rows, [f"c{j}" for j in range(80)])
    flags = "m.csv -r 7 --center both --scale --nonzeros all,400 --json"
    report = factorize(f"{flags} -o a").json
    assert report["learnt"] and len(report["explained"]) == 7
    assert report["error"] == float(str(np.float32(report["error"])))

    x, y, a, b, scale = (
        read_matrix(f"a/{name}.csv")
        for name in ("x", "y", "row_offsets", "column_offsets", "column_scale")
    )
    fitted = x.values @ y.values + a.values * scale.values + b.values
    assert np.abs((fitted - table) / units).max() < 0.1 and np.count_nonzero(y.values) <= 400

    # A learnt fit goes on as one, with its frame and its limit.
    assert factorize(f"{flags} --tol 1e9 -o b").json["total_iter"] == 1
    again = factorize("m.csv --resume b --tol 1e-6 --json").json
    assert (again["learnt"], again["center"], again["scale"]) == (True, "both", True)
    assert again["total_iter"] == report["total_iter"] > again["n_iter"]
    assert again["error"] == pytest.approx(report["error"], rel=1e-3)
    for flag in ("--lambda1 1", "--slack 0", "--center rows"):
        assert f"drop {flag.split()[0]}" in factorize(f"m.csv --resume b {flag}").error

    np.save("m.npy", M)
    assert factorize("m.npy -r 5 -o a --overwrite").code == 0
    assert contents("a") == ["fit.npz", "loadings.csv", "x.csv", "y.csv"]


def test_a_run_is_continued_on_the_table_as_it_was_read(factorize):
    np.save("m.npy", np.where(np.eye(100, 80), -999, M))
    assert factorize("m.npy -r 5 --na-values=-999 --method palm --max-iter 10 -o a").code == 0
    again = factorize("m.npy --resume a --max-iter 10 --json")
    assert again.json["input"]["missing"] == 80 and "differ" not in again.err


def test_standard_deviations_are_not_added_up(factorize):
    Path("u.csv").write_text("k,v,w\na,x,1\na,y,2\nb,x,3\nb,y,4\na,x,6\n")
    flags = "--rows k --columns v --values w --absent missing --uncertainty u.csv"
    assert "give each cell one" in factorize(f"u.csv {flags}").error


def test_warnings_name_flags(factorize):
    np.save("m.npy", M + 100)
    assert "pass --center columns to" in factorize("m.npy -r 5").err


def test_blank_rows_and_foreign_labels_get_one_warning_each(factorize):
    values = np.where(np.arange(100)[:, None] == 3, np.nan, M)
    write_table("m.csv", values, [f"苹果{i}" for i in range(100)], [f"c{j}" for j in range(80)])
    code, _, err = factorize("m.csv -r 5 -o out")
    blank, font = err.splitlines()
    assert code == 0 and blank.endswith("rows with no observed cell: 苹果3") and "font" in font


def test_float64_reaches_the_svd_error(factorize):
    flags = "m.npy -r 5 --slack 0 --gamma1 1e-9 --gamma2 1e-9 --float64 --json"
    report, values = factorize(flags).json, np.linalg.svd(M, compute_uv=False)
    assert report["error"] == pytest.approx(np.linalg.norm(values[5:]) / np.linalg.norm(M), 1e-9)
    assert (report["files"], contents(".")) == ([], ["m.npy"])
    assert not jax.config.jax_enable_x64


def test_existing_output_and_no_matplotlib(factorize, monkeypatch):
    assert factorize("m.npy -r 5 -o out").code == 0
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in factorize("absent.csv -r 5 -o out").error  # before any reading
    assert "at most" in factorize("m.npy -r 500 -o out --overwrite").error
    assert contents("out") == sorted([*FILES, "notes.txt"])
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, _, err = factorize("m.npy -r 5 -o out --overwrite")
    assert (code, contents("out")) == (
        0,
        ["fit.npz", "loadings.csv", "notes.txt", "x.csv", "y.csv"],
    )
    assert err.startswith("binno: warning: fit.png was not drawn") and err.count("\n") == 1


def test_a_failure_while_writing_leaves_nothing(factorize, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(shared, "save_picture", full)
    assert factorize("m.npy -r 5 -o a/b").error.endswith("No space left on device")
    assert contents(".") == ["m.npy"]


def test_resume(factorize, monkeypatch):
    monkeypatch.setattr(shared, "save_picture", lambda *_: None)
    flags = "m.npy -r 5 --method palm --model rmc --mu1 0.1 --nonnegative --float64 --tol 0 --json"
    assert factorize(f"{flags} --max-iter 10 -o a").json["lower_gap"] is None
    assert factorize("m.npy --resume a --max-iter 10 -o b --json").json["total_iter"] == 20
    assert factorize(f"{flags} --max-iter 20 -o c").code == 0
    np.testing.assert_allclose(load_fit("b/fit.npz").x, load_fit("c/fit.npz").x, atol=1e-10)
    assert factorize(f"{flags} --resume a/fit.npz --max-iter 10").json["total_iter"] == 20
    assert "drop --mu1" in factorize("m.npy --resume a --mu1 0.2").error
    np.save("m.npy", M + 1)
    assert "data differ" in factorize("m.npy --resume a --max-iter 10").err
    np.save("m.npy", M.T)
    assert "100 x 80" in factorize("m.npy --resume a").error


@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [
        ("m.npy -r 1.5", 2, "whole number"),
        ("m.npy -r 2 --tol nan", 2, "0 or more"),
        ("m.npy -r 2 --mu1 1", 2, "--model rmc"),
        ("m.npy -r 2 --slack 0 --method palm", 2, "--method auto"),
        ("m.npy -r 2 --nonzeros 18", 2, "all,18"),
        ("m.npy -r 2 --nonzeros all,3 --slack 0", 2, "--slack"),
        ("m.npy -r 2 --center rows --nonnegative", 2, "--nonnegative"),
        ("absent.csv -r 2 -o out", 1, "absent.csv"),
        ("m.npy -r 2 -o m.npy", 1, "is a file"),
        ("m.npy -r 2 -o m.npy/out", 1, "cannot write"),
        ("m.npy -r 2 --max-cells 10", 1, "--max-cells"),
        ("m.npy --resume m.npy", 1, "not a saved fit"),
    ],
)
def test_refusals(factorize, flags, code, cause):
    outcome = factorize(flags)
    assert outcome.code == code and cause in outcome.error
    assert contents(".") == ["m.npy"]


def test_memory_overflow_and_missing_extra(factorize, monkeypatch):
    np.save("huge.npy", M * 1e30)
    assert factorize("huge.npy -r 5 --json --out huge").json["error"] < 0.05
    overflow = factorize("huge.npy -r 5 --slack 0")
    assert overflow.code == 1 and "--float64" in overflow.err
    pd.DataFrame(M[:3, :3]).to_excel("m.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    assert "pip install" in factorize("m.xlsx -r 1").error
    monkeypatch.setenv("BINNO_MEMORY_LIMIT_GB", "1e-6")
    assert "memory" in factorize("m.npy -r 5").error


def test_an_infinite_cell_is_named(factorize):
    Path("m.csv").write_text("good,north,south\nfig,1.5,2\npear,inf,3\n")
    assert "row 'pear', column 'north' is infinite" in factorize("m.csv -r 1").error


def test_progress_only_on_a_terminal(factorize, monkeypatch):
    assert factorize("m.npy -r 5").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "fitting..." in factorize("m.npy -r 5").err


def test_every_reader_keyword_is_a_flag():
    parser = argparse.ArgumentParser()
    shared.add_reader_arguments(parser)
    keywords = set(inspect.signature(read_matrix).parameters) - {"path"}
    assert set(vars(parser.parse_args(["file"]))) - {"file"} == keywords


def test_retail(run_cli, data_dir):
    flags = ["-r", 10, "--slack", 0, "--gamma1", 0.05, "--gamma2", 0.05, "--json"]
    report = run_cli("factorize", data_dir / "retail-60x100.npy", *flags).json
    assert report["error"] == pytest.approx(0.5286, abs=1e-4)


def test_clip(run_cli, data_dir):
    report = run_cli("factorize", data_dir / "demo.avi", "-r", 5, "-o", "out", "--json").json
    values = np.linalg.svd(read_matrix(data_dir / "demo.avi").values, compute_uv=False)
    assert 1 <= report["error"] * np.linalg.norm(values) / np.linalg.norm(values[5:]) < 1.12
    assert (report["input"]["frame_shape"], contents("out")) == ([48, 48], FILES)


@pytest.mark.slow
def test_a_learnt_rank_with_a_second_table_and_known_parts(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x, y = (
        rng.exponential(size=(60, 3)),
        rng.exponential(size=(3, 12)) * (rng.random((3, 12)) < 0.7),
    )
    stated = np.where(rng.random((60, 12)) < 0.1, 5, 0.01)
    rows, columns = [f"day{i}" for i in range(60)], list("abcdefghijkl")
    pd.DataFrame(x @ y + stated * rng.normal(size=(60, 12)), rows, columns).to_csv(
        tmp_path / "m.csv"
    )
    pd.DataFrame(stated, rows, columns).iloc[::-1, ::-1].to_csv(tmp_path / "u.csv")
    pd.DataFrame(y[:1], ["salt"], columns).iloc[:, ::-1].to_csv(tmp_path / "k.csv")
    table, out = str(tmp_path / "m.csv"), str(tmp_path / "out")
    flags = ["--uncertainty", str(tmp_path / "u.csv"), "--known", str(tmp_path / "k.csv")]
    assert main(["factorize", table, "--nonnegative", *flags, "--out", out]) == 0
    assert "3 found above the noise" in capsys.readouterr().out
    fit = bj.io.load_fit(tmp_path / "out" / "fit.npz")
    np.testing.assert_allclose(fit.y[0], y[0], rtol=1e-6)
    assert np.median(abs(fit.reconstruct() - x @ y)) < 0.02
    assert main(["factorize", table, "--resume", out]) == 0
