"""Read MATLAB files. A cell or struct array holds trials, or else named channels."""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from controller.errors import option
from trainer.readers.formats.hdf5 import MAGIC, check_datasets, is_dataset, open_hdf5
from trainer.readers.formats.matlab_exports import read_export
from trainer.readers.names import listing, means_trial, printable, split_trial, words
from trainer.readers.options import ReadOptions
from trainer.readers.table import Table, check_bytes, check_count
from trainer.readers.variables import Variable, read_variables

# From MathWorks' "MAT-File Format".
HEADER_BYTES = 128
HDF5_OFFSET = 512  # in v7.3
COMPRESSED = 15
MAX_DEPTH = 16  # references in a v7.3 file can form a loop
_NAME = re.compile(r"(chan(nel)? ?)?(name|label|title)")
_UNIT = re.compile(r"units?")
_CHANNEL = re.compile(r"\b(ch|chans?|channels?|sig|signals?|sensors?|electrodes?|leads?)\b")


def check_unpacked_size(path: Path) -> None:
    """Each compressed variable begins with its own size."""
    total = 0
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        while header.startswith(b"MATLAB") and len(start := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(start)
            following = file.tell() + size
            if kind == COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            total += size
            check_bytes(total)
            file.seek(following)


def _text(element: dict[str, Any], names: re.Pattern[str]) -> str:
    texts = (value for name, value in element.items() if names.fullmatch(words(name)))
    return next((printable(text) for text in texts if isinstance(text, str)), "")


def _channel_names(path: str, items: list[Any], axes: list[str], notes: list[str]) -> list[str]:
    """A name for each element, if the elements are channels and not trials."""
    elements = [item if isinstance(item, dict) else {} for item in items]
    names, own = [_text(element, _NAME) for element in elements], path.rpartition("/")[2]
    named = all(names) and len(set(names)) == len(names) > 1
    if axes:
        arrays = [*items, *(field for element in elements for field in element.values())]
        vectors = all(getattr(array, "ndim", 0) <= 1 for array in arrays)
        numbered = [f"{own}_{k + 1}" for k in range(len(items))]
        return (names if named else numbered) if vectors and axes == ["samples", "channels"] else []
    if not named or means_trial(own) or split_trial(names[0])[0] is not None:
        return []
    if _CHANNEL.search(words(own)) or len({_text(element, _UNIT) for element in elements}) > 1:
        return names
    notes.append(
        f"The elements of {printable(path)} ({listing(names)}) were read as trials. "
        f"If they are channels, give {option('axes', 'samples,channels')}."
    )
    return []


def _channel(path: str, members: list[Variable], unit: str) -> Iterator[Variable]:
    """The element's one long array takes the channel's name."""
    signals = [member for member in members if member.is_signal and not member.is_time]
    main = max(signals, key=lambda member: member.values.size, default=None)
    return (replace(v, path=path, unit=unit) if v is main else v for v in members)


def _flatten(path: str, value: Any, axes: list[str], notes: list[str]) -> Iterator[Variable]:
    if isinstance(value, dict):
        for name, member in value.items():
            yield from _flatten(f"{path}/{name}".lstrip("/"), member, axes, notes)
    elif isinstance(items := value, list):
        if items and all(isinstance(item, str) for item in items):
            yield Variable(path, np.array(items))
        elif names := _channel_names(path, items, axes, notes):
            for name, item in zip(names, items, strict=True):
                own = f"{path}/{name.replace('/', '_')}"
                unit = _text(item, _UNIT) if isinstance(item, dict) else ""
                yield from _channel(own, list(_flatten(own, item, axes, notes)), unit)
        else:
            for number, item in enumerate(items, 1):
                yield from _flatten(f"{path}/trial{number}", item, axes, notes)
    elif hasattr(value, "toarray"):  # sparse
        check_count(math.prod(value.shape))
        yield Variable(path, value.toarray())
    elif np.asarray(value).dtype.names:  # an object, such as a table, that only MATLAB can read
        yield Variable(path if path != "None" else "a MATLAB object", np.empty(1, object))
    else:
        yield Variable(path, np.asarray(value))


def _plain(value: Any) -> Any:
    """Structs as dicts, and cells as lists."""
    if hasattr(value, "_fieldnames"):
        return {name: _plain(getattr(value, name)) for name in value._fieldnames}
    if type(value) is not np.ndarray:
        return value
    if value.dtype.kind in "OU":
        items = [_plain(item) for item in value.ravel().tolist()]
        return items[0] if len(items) == 1 else items
    return value.squeeze()


def _contents(path: Path) -> dict[str, Any]:
    import scipy.io

    with path.open("rb") as file:
        if file.read(HDF5_OFFSET + len(MAGIC)).endswith(MAGIC):
            with open_hdf5(path) as book:
                check_datasets(book)
                return _as_saved(book)
    check_unpacked_size(path)
    with path.open("rb") as file:
        contents = scipy.io.loadmat(file, struct_as_record=False)
    return {  # SciPy's own simplifying would squeeze [trials, samples, 1] too
        name: value if value.ndim == 3 and value.dtype != object else _plain(value)
        for name, value in contents.items()
        if not name.startswith("__")
    }


def _is_field_list(node: Any) -> bool:
    return is_dataset(node) and node.dtype == object and "MATLAB_class" not in node.attrs


def _as_saved(node: Any, depth: int = 0) -> Any:
    """A v7.3 node as older files give it. HDF5 holds MATLAB's axes in reverse."""
    if node is None or depth > MAX_DEPTH or node.attrs.get("MATLAB_empty"):
        return []
    if hasattr(node, "keys"):
        members = {name: node.get(name) for name in node if not name.startswith("#")}
        fields = {name: _as_saved(member, depth + 1) for name, member in members.items()}
        # A struct array is kept as a list for each field, and only a cell array has a class.
        if depth and members and all(_is_field_list(member) for member in members.values()):
            elements = zip(*fields.values(), strict=True)
            return [dict(zip(fields, own, strict=True)) for own in elements]
        return fields
    values = np.asarray(node).T
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    if values.dtype == object:
        return [_as_saved(node.file[reference], depth + 1) for reference in values.flat]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        lines = ["".join(map(chr, line)) for line in np.atleast_2d(values)]
        return lines[0] if len(lines) == 1 else lines
    return values if values.ndim == 3 else values.squeeze()


def recognises(path: Path, start: bytes) -> bool:
    named = start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"  # version 4 has no mark
    return named and b"\0" in start and not start.startswith((MAGIC, b"PK"))


def read(path: Path, options: ReadOptions) -> list[Table]:
    contents = _contents(path)
    if tables := read_export(contents, options):
        return tables
    notes: list[str] = []
    tables = read_variables(list(_flatten("", contents, options.axis_order, notes)), options)
    tables[0].notes.extend(notes)
    return tables
