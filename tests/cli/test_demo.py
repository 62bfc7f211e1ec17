from pathlib import Path


def test_demo_recovers_the_factors_and_can_be_run_again(run_cli):
    report = run_cli("demo", "--json").json
    default, strict, paper = (report["runs"][name] for name in ("default", "strict", "paper"))
    assert default["match"] > 0.999 and abs(default["zeros"] - report["planted_zeros"]) < 0.03
    assert strict["lower_gap"] < 1e-4 < paper["lower_gap"]
    first = Path("binno-demo/demo.png")
    assert first.read_bytes().startswith(b"\x89PNG")

    first.write_text("mine")
    assert str(Path("binno-demo-2/demo.png")) in run_cli("demo").out
    assert "--overwrite" in run_cli("demo", "--out", "binno-demo-2").error
    assert "no run" in run_cli("demo", "--overwrite").error
    assert first.read_text() == "mine"
