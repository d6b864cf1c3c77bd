"""A user's working folder, with a small table, two networks and a config."""

import json
from dataclasses import dataclass
from pathlib import Path

import yaml

from torchnetggm.datasets import make_weak_edges

FIXED = {"beta": [-2.0, -0.5, 0.0]}
CHEAP = {"search": "grid", "evaluations": 20}
SHORT_GIBBS = {"sampler": "gibbs", "warmup": 40, "draws": 60, "chains": 2}


@dataclass
class Project:
    folder: Path

    def __post_init__(self):
        self.dataset = make_weak_edges(8, 200, random_state=0)
        self.dataset.data.to_csv(self.folder / "data.csv", index=False)
        for name, network in self.dataset.networks.items():
            network.to_csv(self.folder / f"{name}.csv")
        self.output = self.folder / "out"

    def config(self, **sections):
        """Write a config, in which a section given as None is left out, and return its path."""
        tree = {
            "data": {"path": "data.csv"},
            "networks": {name: {"path": f"{name}.csv"} for name in self.dataset.networks},
            "glasso": FIXED,
            "output": str(self.output),
            "device": "cpu",
            "threads": 1,
            **sections,
        }
        path = self.folder / "config.yaml"
        kept = {key: value for key, value in tree.items() if value is not None}
        path.write_text(yaml.safe_dump(kept, sort_keys=False))
        return path

    def record(self, folder=None):
        return json.loads(((folder or self.output) / "results.json").read_text())


def contents(folder):
    """The bytes of each file at the top of a folder."""
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
