"""Reading users' files and writing our own. Nothing here knows of the models.

Names are imported on first use, so that reading a config does not wait for pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchnetggm.io.network_file import read_network
    from torchnetggm.io.options import FileOptions, NetworkOptions, TableOptions
    from torchnetggm.io.own_csv import read_own_csv, write_csv
    from torchnetggm.io.table import Table, read_records, read_table
    from torchnetggm.io.yaml_file import parse_yaml, read_yaml

__all__ = [
    "FileOptions",
    "NetworkOptions",
    "Table",
    "TableOptions",
    "parse_yaml",
    "read_network",
    "read_own_csv",
    "read_records",
    "read_table",
    "read_yaml",
    "write_csv",
]

_HOMES = {
    "FileOptions": "options",
    "NetworkOptions": "options",
    "Table": "table",
    "TableOptions": "options",
    "parse_yaml": "yaml_file",
    "read_network": "network_file",
    "read_own_csv": "own_csv",
    "read_records": "table",
    "read_table": "table",
    "read_yaml": "yaml_file",
    "write_csv": "own_csv",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
