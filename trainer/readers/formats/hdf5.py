"""Read HDF5 files: every dataset is a variable, and so is every attribute."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError, require
from trainer.readers.names import printable, strings
from trainer.readers.options import ReadOptions
from trainer.readers.table import Table, check_bytes, check_count
from trainer.readers.variables import Variable, fields_of, read_variables

MAGIC = b"\x89HDF\r\n\x1a\n"  # a block of the user's own may come first


def open_hdf5(path: Path) -> Any:
    require("h5py", "readers", "Reading HDF5, NWB or MATLAB v7.3")
    import h5py

    return h5py.File(path, "r", locking=False)


def nodes_of(group: Any) -> dict[str, Any]:
    """Every group and dataset below, by path. Links to other files are not followed."""
    nodes: dict[str, Any] = {}
    group.visititems(nodes.__setitem__)
    return nodes


def is_dataset(node: Any) -> bool:
    return hasattr(node, "dtype") and getattr(node, "shape", None) is not None


def check_datasets(group: Any) -> None:
    """Refuse on the stated shapes: a small file can hold a huge compressed or unwritten array."""
    datasets = [node for node in nodes_of(group).values() if is_dataset(node)]
    check_count(sum(dataset.size for dataset in datasets))
    check_bytes(sum(dataset.nbytes for dataset in datasets))
    for dataset in datasets:
        check_stored(dataset)


def check_stored(dataset: Any) -> None:
    if dataset.external:
        raise PhasesyncError(
            f"{printable(dataset.name)} keeps its samples in another file. Copy them into this one."
        )


def text_attribute(node: Any, *names: str) -> str:
    return next((" ".join(strings(node.attrs[name])) for name in names if name in node.attrs), "")


def _is_missing(values: Array, attributes: Any) -> Array:
    """By netCDF's attributes, which are often stored in another type than the samples."""

    def stated(*names: str) -> Array:
        found = [np.ravel(attributes[name]) for name in names if name in attributes]
        numbers = np.concatenate([[], *(own for own in found if own.dtype.kind in "iuf")])
        narrow = values.dtype.kind == "f" and any(own.dtype == np.float32 for own in found)
        return numbers.astype(np.float32 if narrow or values.dtype == np.float32 else float)

    marks = stated("_FillValue", "missing_value", "fill_value", "FILLVAL")
    missing = np.isin(values.astype(marks.dtype), marks) if len(marks) else np.False_
    if len(least := stated("valid_min", "valid_range")):
        missing = missing | (values < least[0])
    if len(greatest := stated("valid_max", "valid_range")):
        missing = missing | (values > greatest[-1])
    return np.asarray(missing)


def scaled(dataset: Any, factors: Array | float = 1.0, part: Any = ()) -> Array:
    """The stored numbers in their stated unit, by NWB's attributes or netCDF's."""
    values, attributes = np.asarray(dataset[part]), dataset.attrs
    if values.dtype.kind not in "iuf":
        return values
    with np.errstate(over="ignore"):
        if (missing := _is_missing(values, attributes)).any():
            values = np.where(missing, np.nan, values)
    factor = factors * np.float64(attributes.get("conversion", attributes.get("scale_factor", 1)))
    offset = attributes.get("offset" if "conversion" in attributes else "add_offset", 0)
    return values if np.all(factor == 1) and not offset else values * factor + offset


def _plain(values: Any) -> Array:
    """Strings of any length come as objects."""
    array = np.asarray(values)
    texts = array.dtype == object and all(isinstance(item, str | bytes) for item in array.flat)
    return np.array(strings(array)) if texts else array


def _variables(path: str, node: Any) -> Iterator[Variable]:
    for name in node.attrs:
        value = _plain(node.attrs[name])
        if value.size == 1 or value.dtype.kind in "SU":
            yield Variable(f"{path}/{name}".lstrip("/"), value)
    if is_dataset(node) and node.dtype.names:
        yield from fields_of(path, np.asarray(node))
    elif is_dataset(node):
        yield Variable(path, _plain(scaled(node)), text_attribute(node, "unit", "units"))


def read(path: Path, options: ReadOptions) -> list[Table]:
    with open_hdf5(path) as file:
        check_datasets(file)
        nodes = {"": file, **nodes_of(file)}
        if any(text_attribute(own, "pandas_type").endswith("_table") for own in nodes.values()):
            raise PhasesyncError(
                "It is in pandas' table format, whose column names are pickled and so never "
                "loaded. If you trust it, convert it: pandas.read_hdf(file).to_csv(new_file)."
            )
        return read_variables([v for item in nodes.items() for v in _variables(*item)], options)
