"""Formats that are not read, and how to save each so that it is."""

from pathlib import Path

from jmsf.io.text.encoding import is_text

_AS_CSV = "Save it as CSV."
_AS_V7 = "Save it again with `save -v7`."
_WORKBOOK = f"It is a spreadsheet's workbook. {_AS_CSV}"
_HDF5 = f"It is an HDF5 file, as from Octave's `save -hdf5`. {_AS_V7} From Python, use numpy.save."
_BY_SUFFIX = {
    (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"): _WORKBOOK,
    (".parquet", ".feather", ".sav", ".dta"): f"It is a binary table. {_AS_CSV}",
    (".rds", ".rdata", ".rda"): "It is one of R's own files. Save it with write.csv.",
    (".pkl", ".pickle", ".pt"): "It is a pickle, which is never loaded. Save it with numpy.save.",
    (".h5", ".hdf5"): _HDF5,
    (".gz", ".zip", ".bz2", ".xz"): "It is compressed. Unpack it first.",
    (".mp3", ".flac", ".ogg", ".m4a", ".aiff", ".aif"): "It is no WAV sound. Convert it to .wav.",
    (".webp", ".heic", ".avif", ".gif", ".bmp"): "Its image format is not read. Save it as PNG.",
}
_BY_START = {
    b"Octave-1-": f"It is in Octave's own binary format. {_AS_V7}",
    b"\x1f\x8b": "It is compressed by gzip. Unpack it, or in Octave save it with `save -v7`.",
    b"\x89HDF": _HDF5,
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"PAR1": f"It is a Parquet table. {_AS_CSV}",
    b"%PDF": f"It is a PDF document. Export its table. {_AS_CSV}",
    b"fLaC": "It is a FLAC sound. Convert it to WAV.",
    b"OggS": "It is an Ogg sound. Convert it to WAV.",
    b"ID3": "It is an MP3 sound. Convert it to WAV.",
    b"GIF8": "It is a GIF image. Save it as PNG.",
}


def advice_for_suffix(path: Path) -> str | None:
    return next((say for known, say in _BY_SUFFIX.items() if path.suffix.lower() in known), None)


def advice_for_content(path: Path) -> str | None:
    """What a file that could not be read really is, if its first bytes tell."""
    if is_text(path):
        return None
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(b"PK") and any(x in start for x in (b"[Content_T", b"xl/", b"spreadsheet")):
        return _WORKBOOK
    if start[8:12] == b"WEBP" or start[4:8] == b"ftyp":
        return "It is a WebP, HEIC or MPEG-4 file. Save an image as PNG, and a sound as WAV."
    return next((say for mark, say in _BY_START.items() if start.startswith(mark)), None)
