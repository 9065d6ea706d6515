"""Formats that are known and not read. They are refused by name, and never tried as a table of text."""

import re

_SAVE = "save the data as .csv, .xlsx or .npy"
_UNPACK = "unpack it first"

_BY_BYTES = {
    rb"\xd0\xcf\x11\xe0": f"an old or password-protected Excel workbook; {_SAVE}",
    rb"\x80[\x02-\x05]": f"a pickle, which is never loaded; {_SAVE}",
    rb"%PDF": f"a PDF file; {_SAVE}",
    rb"CDF\x05": "netCDF in its CDF-5 form; convert it with 'nccopy -k nc4'",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it with h4toh5",
    rb"FEA1.{0,8}\0": "a Feather file of version 1; save it again as Parquet",
    rb"ORC[\x00-\x1f]": "an ORC file; save it as Parquet",
    rb"Obj\x01": "an Avro file; save it as Parquet",
    rb"RD[XAB][23]\n|X\n\0\0\0": f"an R data file; {_SAVE}",
    rb"\$FL[23]@": f"an SPSS file; {_SAVE}",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": f"a Stata file; {_SAVE}",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file; {_SAVE}",
    rb"SQLite format 3\0": f"an SQLite database; {_SAVE}",
    rb"SIMPLE  = +T": f"a FITS file; {_SAVE}",
    rb"GRIB...[\x01\x02]": f"a GRIB file; {_SAVE}",
    rb"FCS[23]\.\d    ": f"a flow cytometry (FCS) file; {_SAVE}",
    rb"RIFF....WAVE": f"a WAV sound; {_SAVE}",
    rb".{128}DICM": "a DICOM image; convert it to PNG or TIFF",
    rb".{344}n[+i]1\0": f"a NIfTI volume; {_SAVE}",
    rb"\xfd7zXZ": f"xz-compressed; {_UNPACK}",
    rb"BZh[1-9]1AY": f"bzip2-compressed; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"zstd-compressed; {_UNPACK}",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": f"an archive of files; {_UNPACK}",
}
# A list of lists or of records, or a record. One line of JSON above a table is only a title.
_JSON = r'\s*(?:\[\s*[\[{]|\[[^\]\n,]*,[^\]\n]*(?:\],?\s*(?:\[|\Z)|\Z)|\{\s*"(?![^\n]*\}\s*\n[^\s{]))'
_HARWELL_BOEING = r"(?:[^\n]*+\n++){2,3}[RCPIrcpi][SUHZRsuhzr][AEae] +\d+ +\d+ +\d+[^\n]*\n+ *\("
_OCTAVE = r"(?s)# Created by Octave.*?# name: .*?# (?:name:|ndims:|type: (?!matrix|bool m|float m|u?int))"
_BY_TEXT = {
    _JSON: f"JSON; {_SAVE}",
    _HARWELL_BOEING: "a Harwell-Boeing matrix; save it as Matrix Market",
    _OCTAVE: "Octave's text format, with other than one plain matrix; save it with -v7",
    r"(?i)\s*<(?:\?xml|!doctype|html|table)": f"XML or HTML; {_SAVE}",
    r"version https://git-lfs": "a Git LFS pointer, and not the file; fetch it with 'git lfs pull'",
    r"##fileformat=VCF": f"a VCF file of variants; {_SAVE}",
    r"(?i)ncols +\d+\s+nrows +\d+": f"an Esri grid; {_SAVE}",
}


def name_foreign(head: bytes, text: str) -> str | None:
    """What a file that begins so is, and the remedy."""
    by_bytes = (what for pattern, what in _BY_BYTES.items() if re.match(pattern, head, re.DOTALL))
    by_text = (what for pattern, what in _BY_TEXT.items() if re.match(pattern, text))
    return next(by_bytes, None) or next(by_text, None)


def name_archive(members: tuple[str, ...]) -> str:
    if "content.xml" in members:
        return "an OpenDocument file"
    return "a zip archive, but neither .npz nor .xlsx" if members else "an archive without any array"
