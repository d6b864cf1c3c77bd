"""Answers on the real data from other implementations. The file names the origin of each."""

import json
from pathlib import Path
from typing import Any

REFERENCE: dict[str, Any] = json.loads(Path(__file__).with_suffix(".json").read_text())
RESULTS = Path(__file__).parent / "results"
"""The folder of the small result tables that the docs quote."""
