"""Turning an estimator's attributes into JSON and arrays, and back, without pickling."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnetggm.io.archive import Arrays


def encode(value: Any, arrays: Arrays) -> Any:
    """Describe `value` in JSON. Numeric arrays go into `arrays`, and are referred to by key.

    Anything of an unknown kind, such as a date that names a variable, is kept as its text.
    """

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return {"objects": each(value)}
        arrays[key := f"array_{len(arrays)}"] = value
        return {"array": key}
    if isinstance(value, pd.DataFrame):
        columns = {name: column.to_numpy() for name, column in value.items()}
        return {"table": encode(columns, arrays), "index": encode(value.index.to_numpy(), arrays)}
    if isinstance(value, Mapping):
        return {"keys": each(value.keys()), "values": each(value.values())}
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, list | set | frozenset | range):
        return each(value)
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": encode(fields, arrays)}
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def decode(stored: Any, arrays: Arrays, records: Sequence[type] = ()) -> Any:
    """Undo `encode`. `records` are the only classes that a file may ask to have built."""

    def inner(part: Any) -> Any:
        return decode(part, arrays, records)

    match stored:
        case list():
            return [inner(item) for item in stored]
        case {"array": key}:
            return arrays[key]
        case {"objects": items}:
            return np.fromiter(inner(items), dtype=object, count=len(items))
        case {"table": columns, "index": index}:
            return pd.DataFrame(inner(columns), index=inner(index))
        case {"keys": keys, "values": values}:
            return dict(zip(inner(keys), inner(values), strict=True))
        case {"tuple": items}:
            return tuple(inner(items))
        case {"record": name, "fields": fields}:
            return {record.__name__: record for record in records}[name](**inner(fields))
    return stored
