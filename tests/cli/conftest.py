import sys
from typing import NamedTuple

import pytest

from jmsf.cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `jmsf` in this process and in `tmp_path`, without its process-wide setup."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(main, "_set_up_process", lambda: None)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jmsf", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return Run(ended.value.code, *capsys.readouterr())

    return run
