from types import SimpleNamespace

import pytest

from tests.runner.project import Project
from torchnetggm.run import main


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.fixture
def run_with_report(capsys):
    """Call the command line in this process, and return its status and what it printed."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return SimpleNamespace(status=status, out=printed.out, err=printed.err)

    return call


@pytest.fixture
def run(run_with_report, monkeypatch):
    """The same without drawing the report's figures, which would take most of each test's time."""
    monkeypatch.setattr(
        "torchnetggm.runner.study.write_report", lambda results, path: path.write_text("report")
    )
    return run_with_report
