from types import SimpleNamespace

import pytest

from torchnetggm.runner import terminal
from torchnetggm.runner.terminal import Terminal, duration


def test_names_are_never_markup_emoji_or_escape_sequences(capsys):
    name = "[bold]a[/red] :smile: \x1b[2J"
    Terminal().say(name)
    Terminal().table([name, "n"], [[name, "1"]])
    assert capsys.readouterr().out.count("[bold]a[/red] :smile: \\x1b[2J") == 3


def test_time_left_counts_only_the_work_done_since_resuming(capsys, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with Terminal().progress() as progress:
        for clock.now, done in [(0.0, 500), (10.0, 510), (11.0, 511)]:
            progress("sampling", done, 600)
    assert capsys.readouterr().out == "  sampling: 510 of 600, about 1 min 30 s left\n"


def test_a_screen_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with Terminal().progress() as progress:
        progress("[red]search", 0, 4)
        progress("[red]search", 1, 4)
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("[red]search", "1/4", "left"))


@pytest.mark.parametrize(
    ("seconds", "text"), [(0.1, "1 s"), (59.6, "1 min 0 s"), (7500, "2 h 5 min")]
)
def test_a_duration_has_at_most_two_units(seconds, text):
    assert duration(seconds) == text
