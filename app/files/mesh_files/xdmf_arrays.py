"""Reads the array of an XDMF DataItem, which is either inline text or a dataset in an HDF5 file."""

import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element as XmlNode

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.arrays import parse_numbers
from app.files.mesh_files.checks import MeshError, check_file, check_size, damaged

# Deflate shrinks data about a thousandfold at most, so a larger array was never written.
MAX_COMPRESSION = 2000


def read_array(parent: XmlNode, folder: Path) -> NDArray[Any]:
    """The values of the DataItem under `parent`, as a flat array. HDF5 paths are relative to `folder`."""
    item = parent.find("DataItem")
    if item is None:
        raise damaged(f"a {parent.tag} has no DataItem")
    storage = item.get("Format", "XML")
    if storage not in ("XML", "HDF") or "Reference" in item.attrib or len(item):
        raise MeshError(
            f"its {parent.tag} is stored as raw binary, by reference or in parts, which is not supported",
            "write it with HDF5 or inline XML data",
        )
    text = (item.text or "").strip()
    if storage == "HDF":
        values = _read_hdf5(text, folder)
    else:
        is_integer = item.get("NumberType", item.get("DataType")) in ("Int", "UInt")
        values = parse_numbers(text, np.int64 if is_integer else np.float64)
    shape = parse_numbers(item.get("Dimensions", ""), np.int64).tolist()
    if shape and math.prod(shape) != len(values):
        raise damaged(f"a {parent.tag} does not hold what its Dimensions announce")
    return values


def _read_hdf5(address: str, folder: Path) -> NDArray[Any]:
    file_name, _, dataset_name = address.partition(":/") if ":/" in address else address.partition(":")
    if not file_name or not dataset_name:
        raise damaged("an HDF5 address is not of the form FILE:/DATASET")
    path = folder / file_name
    try:
        check_file(path)
        return _read_dataset(path, dataset_name)
    except MeshError as error:
        raise error.within(path) from None


def _read_dataset(path: Path, name: str) -> NDArray[Any]:
    import h5py

    try:
        # Locks fail on some cluster file systems, and a reader needs none.
        with h5py.File(path, "r", locking=False) as file:
            dataset = file.get(name)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
                raise damaged(f"it has no array of numbers at /{name[:80]}")
            size = math.prod(dataset.shape) * dataset.dtype.itemsize
            if size > MAX_COMPRESSION * dataset.id.get_storage_size():
                raise damaged(f"/{name[:80]} announces more values than it stores")
            check_size(size)
            return np.asarray(dataset[()]).ravel()
    except PermissionError:
        raise MeshError("it cannot be read", "check its permissions") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError):
        raise damaged("HDF5 cannot read it") from None
