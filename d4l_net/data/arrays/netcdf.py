"""netCDF 3, through SciPy; and the attributes by which any netCDF variable is packed or has gaps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from d4l_net.arrays import Array
from d4l_net.data.arrays.containers import read_arrays
from d4l_net.data.convert import Stored
from d4l_net.data.labels import as_words
from d4l_net.data.table import Draft, Request, refusing_damage
from d4l_net.data.tables.cells import parse_alone

# What the netCDF library leaves in a cell that was never written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def read(request: Request) -> Draft:
    from scipy.io import netcdf_file

    with refusing_damage(request.path, "netCDF"), request.path.open("rb") as stream:
        variables = netcdf_file(stream, mmap=False).variables
        arrays = {
            name: as_meant(Stored.of(variable.data), vars(variable).get, has_default_fill=True)
            for name, variable in variables.items()
            if variable.shape
        }
        return read_arrays(request, arrays)


def as_meant(stored: Stored, attribute: Callable[[str], Any], has_default_fill: bool) -> Stored:
    """The variable by the CF conventions: unpacked, and with NaN for fill values and those out of range."""
    if stored.dtype == "S1" and len(stored.shape) == 2:  # text, one letter a cell
        return Stored(stored.shape[:1], np.dtype(str), lambda start, stop: _texts(stored.whole()[start:stop]))
    if stored.dtype.kind not in "iuf":
        return stored
    is_unsigned = (
        stored.dtype.kind == "i" and as_words(np.asarray(attribute("_Unsigned")))[0].lower() == "true"
    )
    raw_type = np.dtype(f"u{stored.dtype.itemsize}") if is_unsigned else stored.dtype

    def numbers(name: str) -> Array:
        value = attribute(name)
        found = np.ravel([] if value is None else value)
        if found.dtype.kind in "SUO":  # some writers give numbers as text
            found = np.array([number for number in map(parse_alone, as_words(found)) if number is not None])
        is_signed_twin = is_unsigned and found.dtype.kind == "i" and found.itemsize == raw_type.itemsize
        return found.astype(raw_type) if is_signed_twin else found

    scale, offset, fills = numbers("scale_factor")[:1], numbers("add_offset")[:1], numbers("_FillValue")
    if has_default_fill and not fills.size and (default := _DEFAULT_FILLS.get(raw_type.str[1:])):
        fills = np.array([default], raw_type)
    codes = [*fills.tolist(), *numbers("missing_value").tolist()]
    limits = numbers("valid_range")
    least, most = (
        (limits[:1], limits[1:]) if len(limits) == 2 else (numbers("valid_min"), numbers("valid_max"))
    )
    packing = [part for part in (scale, offset) if part.size]
    if not (codes or packing or least.size or most.size or is_unsigned):
        return stored
    dtype = np.result_type(raw_type, np.float32, *packing)

    def block(start: int, stop: int) -> Array:
        raw = stored.block(start, stop).astype(raw_type, copy=False)
        values = raw.astype(dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for factor in scale:
                values *= factor
            for term in offset:
                values += term
            gaps = np.zeros(raw.shape, bool)
            for code in codes:
                gaps |= raw == code
            for bounds, is_beyond in ((least, np.less), (most, np.greater)):
                # Limits of another type than the packed one are in the unpacked units.
                is_unpacked = packing and bounds.dtype.kind == "f" and raw_type.kind != "f"
                for bound in bounds[:1].tolist():
                    gaps |= is_beyond(values if is_unpacked else raw, bound)
        values[gaps] = np.nan
        return values

    notes = ("unpacked by its scale_factor and add_offset",) if packing else ()
    return replace(stored, dtype=dtype, block=block, notes=notes)


def _texts(letters: Array) -> Array:
    return np.array([b"".join(row).decode(errors="replace") for row in letters.tolist()], dtype=str)
