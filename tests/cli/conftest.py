import json
from typing import NamedTuple

import pytest

from binno_jax.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        """The report of a run that succeeded, as strict JSON."""
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    @property
    def error(self):
        """The one line of a run that failed."""
        assert self.code != 0 and not self.out
        (line,) = self.err.splitlines()
        assert line.startswith("binno: error: ")
        return line


@pytest.fixture
def run_cli(capsys, monkeypatch, tmp_path):
    """`run_cli("demo", "--json")` runs the command in this process, in `tmp_path`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BINNO_DEBUG", raising=False)

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run
