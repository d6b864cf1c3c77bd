from experiments import readme_figure


def test_the_figure_is_a_small_png(tmp_path):
    readme_figure.main(["--quick", "--output", str(tmp_path / "figure.png")])
    content = (tmp_path / "figure.png").read_bytes()
    assert content.startswith(b"\x89PNG")
    assert len(content) < 200_000
