"""Finding the example configs, of which the project keeps one copy."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]


def example_folder() -> Path:
    """Return the folder of example configs: inside the package once installed, else beside it."""
    installed = _PACKAGE / "example_configs"
    return installed if installed.is_dir() else _PACKAGE.parent / "configs"
