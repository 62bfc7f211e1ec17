import json

import pytest

from tests.support import REFERENCE


def test_the_papers_synthetic_error(run_cli, tmp_path):
    data = REFERENCE / "planted-5.npz"
    report = run_cli("reproduce", "synthetic", "--data", data, "--out", "out", "--json").json
    rows = {row["method"]: row for row in report["tables"]["quality"]}
    for name in ("binno", "binno-midpoint", "auto, slack=0", "truncated SVD (floor)"):
        assert rows[name]["error"] == pytest.approx(0.0135, abs=5e-5)
    assert rows["NSA, true noise level"]["error"] < rows["NSA-v1"]["error"]
    assert [claim["holds"] for claim in report["claims"][:2]] == [True, False]
    assert {"run", "compile"} <= set(report["tables"]["seconds"][0])
    assert json.loads((tmp_path / "out/synthetic.json").read_text())["tables"] == report["tables"]
    assert "DOES NOT reproduce" in (tmp_path / "out/synthetic.md").read_text("utf-8")
    assert (tmp_path / "out/synthetic.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("experiment", ["synthetic", "sweep", "video", "market"])
def test_data_that_was_named_is_never_replaced_by_generated_data(run_cli, tmp_path, experiment):
    assert "absent.csv" in run_cli("reproduce", experiment, "--data", "absent.csv", "-o", "x").error
    assert not (tmp_path / "x").exists()
