"""Finding and writing out the example configs, of which the project keeps one copy."""

from pathlib import Path

from torchnetggm.io.atomic import atomic_write

_PACKAGE = Path(__file__).resolve().parents[1]


def example_folder() -> Path:
    """Return the folder of example configs: inside the package once installed, else beside it."""
    installed = _PACKAGE / "example_configs"
    return installed if installed.is_dir() else _PACKAGE.parent / "configs"


def write_examples(folder: Path) -> dict[Path, bool]:
    """Copy the example configs into `folder`. Says of each whether it was written.

    One that is there already is left alone, since it may have been edited.
    """
    written = {}
    for example in sorted(example_folder().glob("*.yaml")):
        target = folder / example.name
        written[target] = not target.exists()
        if written[target]:
            with atomic_write(target) as file:
                file.write(example.read_bytes())
    return written
