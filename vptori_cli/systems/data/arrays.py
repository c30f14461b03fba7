"""Reading named arrays of numbers from a `.npz`, HDF5 or netCDF file. Nothing is ever unpickled."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.errors import InputError, excerpt, suggestion

# The most values in one array, which is a grid of 512³ points. Building its spline takes about 5 GB.
MAX_VALUES = 2**27


@dataclass(frozen=True)
class NamedArray:
    """An array in the precision of its file, with NaN for a missing value, and the names of its dimensions if any."""

    name: str
    values: NDArray[Any]
    dimensions: tuple[str, ...] = ()


def read_arrays(path: Path, names: Sequence[str]) -> list[NamedArray]:
    """Read some arrays from a file, whose suffix gives its format."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"the name of {path} must end in one of {', '.join(_READERS)}, which gives its format")
    with reading(path, "a file of this format"):
        return list(reader(path, names))


@contextmanager
def reading(path: Path, what: str, max_bytes: float = np.inf) -> Iterator[None]:
    """Check that a data file exists and is not too large, and turn any failure to read it into an InputError."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path} is not a file")
        if size > max_bytes:
            raise InputError(f"{path} has {size:,} bytes, and {what} may have at most {max_bytes:,}")
        yield
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        cause = excerpt(error, 160) if str(error) else "it ends too early"
        raise InputError(f"{path} is damaged, or is not {what}: {cause}") from None


def _from_npz(path: Path, names: Sequence[str]) -> Iterator[NamedArray]:
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        for name in names:
            with archive.open(_entry(path, members, name)) as file:
                is_first_version = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(file)
                _check(name, shape, dtype)
                file.seek(0)
                yield NamedArray(name, np.lib.format.read_array(file, allow_pickle=False))


def _from_hdf5(path: Path, names: Sequence[str]) -> Iterator[NamedArray]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        # Links to other files are not visited, so only this file is read.
        datasets: dict[str, Any] = {}
        file.visititems(lambda name, item: datasets.update({name: item} if isinstance(item, h5py.Dataset) else {}))
        for name in names:
            dataset = _entry(path, datasets, name.lstrip("/"))
            if dataset.external or dataset.is_virtual:
                raise InputError(f"{excerpt(name)} is stored in other files; copy it into {path.name}")
            _check(name, dataset.shape, dataset.dtype)
            values = np.asarray(dataset[()])
            missing = [each for key in ("_FillValue", "missing_value") for each in np.ravel(dataset.attrs.get(key, []))]
            values = np.where(np.isin(values, missing), np.nan, values)
            values = values * dataset.attrs.get("scale_factor", 1) + dataset.attrs.get("add_offset", 0)
            yield NamedArray(name, values, tuple(each[0].name.lstrip("/") for each in dataset.dims if len(each)))


def _from_netcdf(path: Path, names: Sequence[str]) -> Iterator[NamedArray]:
    import netCDF4

    def variables_of(group: Any) -> dict[str, Any]:
        own = {f"{group.path}/{name}".lstrip("/"): variable for name, variable in group.variables.items()}
        return own | {name: each for inner in group.groups.values() for name, each in variables_of(inner).items()}

    with netCDF4.Dataset(path.resolve()) as file:
        if file.data_model.startswith("NETCDF3"):
            _check_classic_file_is_whole(path, file)
        variables = variables_of(file)
        for name in names:
            variable = _entry(path, variables, name.lstrip("/"))
            _check(name, variable.shape, np.dtype(variable.dtype))
            values = variable[...]
            yield NamedArray(name, np.where(np.ma.getmask(values), np.nan, np.ma.getdata(values)), variable.dimensions)


def _check_classic_file_is_whole(path: Path, file: Any) -> None:
    """netCDF4 reads zeros past the end of a classic file. SciPy's reader fails there, but lacks the newest variant."""
    from scipy.io import netcdf_file

    try:
        is_whole = path.stat().st_size > sum(each.size * each.dtype.itemsize for each in file.variables.values())
        if file.data_model != "NETCDF3_64BIT_DATA":
            with path.open("rb") as raw:
                netcdf_file(raw, mmap=True).close()
    except ValueError:
        is_whole = False
    if not is_whole:
        raise InputError(f"{path} is cut short; copy it again")


def _entry(path: Path, entries: Mapping[str, Any], name: str) -> Any:
    if name not in entries:
        raise InputError(f"{path.name} has no array {excerpt(name)}{suggestion(name, list(entries)[:200])}")
    return entries[name]


def _check(name: str, shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Check the type and the size of an array before it is read."""
    if dtype.kind not in "fiu":
        held = "Python objects, which are never loaded" if dtype.hasobject else f"values of the type {dtype}"
        raise InputError(f"{excerpt(name)} holds {held}; a table needs real numbers")
    count = np.prod(shape, dtype=float)
    if count > MAX_VALUES:
        raise InputError(f"{excerpt(name)} has {count:,.0f} values, and a table may have at most {MAX_VALUES:,}")


_READERS = {".npz": _from_npz} | dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), _from_hdf5)
_READERS |= dict.fromkeys((".nc", ".nc4", ".cdf"), _from_netcdf)
