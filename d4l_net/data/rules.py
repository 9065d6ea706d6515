"""What each edition of the reading rules does. A job keeps the edition that it began with.

A change that gives other samples, labels or columns for a file that was accepted before needs a switch here.
A change that only accepts more files, or only adds names of samples or words to the description, needs none.
"""

from dataclasses import dataclass, fields

from d4l_net.errors import D4LError, ErrorKind

READING_RULES = 2


@dataclass(frozen=True)
class Rules:
    """Edition 2 has every switch on. Edition 1, of release 0.1.0, has every switch off, and does as noted."""

    newer_formats: bool = True  # off: a format marked `newer` is plain text or plain HDF5
    array_conventions: bool = True  # off: a dataset is its stored numbers, be they packed or a handle
    marked_rows: bool = True  # off: a line that starts with '#' is a comment, even if it fits the table
    decimal_commas_first: bool = True  # off: a line such as "p1;north;80,5" is cut at its comma
    booleans: bool = True  # off: a column of TRUE and FALSE is text
    more_ids: bool = True  # off: MRN, idPatient and 00483920 are data; the first text column gives the ids
    more_headers: bool = True  # off: header rows are not joined; '# a b' names nothing; ',-,-' is a sample
    spreadsheet_checks: bool = True  # off: #SPILL! is text; a formula that was never calculated is 0 or empty
    label_checks: bool = True  # off: the first line of a file with one label too many is always a header
    more_sidecars: bool = True  # off: neither a gzipped nor a sparse shard finds its sidecar
    tiff_checks: bool = True  # off: a TIFF's pixels are whatever Pillow makes of its path


def rules_of(edition: int) -> Rules:
    if not 1 <= edition <= READING_RULES:
        raise D4LError(
            f"edition {edition} of the reading rules is unknown; upgrade d4l-net", ErrorKind.VERSION
        )
    return Rules(**{switch.name: edition >= 2 for switch in fields(Rules)})


CURRENT = Rules()
