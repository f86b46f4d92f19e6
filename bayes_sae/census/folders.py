"""Which files make up a census."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from bayes_sae.data.reading.tables import is_parquet
from bayes_sae.errors import DataError, listing, plural, warn

# Files of the later groups may be a codebook, so they are parts only where nothing else is.
_PARTS = [
    (".parquet", ".csv", ".tsv", ".dta"),
    (".sas7bdat", ".xpt", ".sav", ".zsav", ".por"),
    (".txt", ".tab", ".dat", ".zip", ".xlsx", ".xlsm", ".xls"),
]
# What Spark, Hadoop, desktops and authors leave beside the data.
_NEVER_PARTS = re.compile(
    r"_(success|(common_)?metadata|(started|committed)_.*)|\._.*|\.ds_store|\.git\w+|thumbs\.db"
    r"|desktop\.ini|(readme|licen[cs]e)(\.\w+)?|.*\.(crc|md|pdf|docx?|sas7bcat|md5|sha256)",
    re.IGNORECASE,
)


def census_files(path: Path) -> dict[Path, dict[str, Any]]:
    """Each file, with the columns that folders named ``column=value`` give it."""
    if not path.exists():
        raise DataError(f"There is no census at {str(path)!r}. Check the path.")
    if not path.is_dir():
        return {path: {}}
    found: dict[Path, dict[str, Any]] = {}
    for file in _parts(path):
        pairs = [unquote(folder).partition("=") for folder in file.relative_to(path).parts[:-1]]
        found[file] = {
            name: None if value == "__HIVE_DEFAULT_PARTITION__" else value
            for name, equals, value in pairs
            if equals
        }
    for name in {name for constants in found.values() for name in constants}:
        holders = [constants for constants in found.values() if constants.get(name)]
        # Only where no leading zero would be lost.
        if all(c[name].isdecimal() and str(int(c[name])) == c[name] for c in holders):
            for constants in holders:
                constants[name] = int(constants[name])
    return found


def _parts(path: Path) -> list[Path]:
    """The files that hold records. Any other that might is named in a warning."""
    files = [file for file in _walk(path) if not _NEVER_PARTS.fullmatch(file.name)]
    formats = {
        file: _format(file)
        for file in files
        if not any(part.startswith((".", "_")) for part in file.relative_to(path).parts)
    }
    groups = ([file for file in formats if formats[file] in group] for group in _PARTS)
    parts = next(filter(None, groups), [])
    skipped = [str(file.relative_to(path)) for file in sorted({*files} - {*parts})]
    if not parts:
        raise DataError(
            f"The census folder {str(path)!r} holds no CSV, Parquet, Stata, SAS or SPSS file"
            + (f", only {listing(skipped)}. Give the parts their format's ending" * bool(skipped))
            + "."
        )
    kinds = {formats[file]: file.name for file in parts}
    if len(kinds) > 1:
        raise DataError(
            f"The census folder {str(path)!r} mixes formats ({listing(kinds.values())}), so some "
            "records may be there twice. Keep only the census in it, in one format."
        )
    seen: dict[Path, Path] = {}
    for file in parts:
        if seen.setdefault(file.resolve(), file) != file:
            raise DataError(
                f"In the census folder, {str(file)!r} and {str(seen[file.resolve()])!r} are one "
                "file, whose records would count twice. Remove the symbolic link."
            )
    if skipped:
        warn(
            f"The census folder {str(path)!r} holds {plural(len(skipped), 'file')} that will not "
            f"be read: {listing(skipped)}. A part of the census must be a {next(iter(kinds))} file "
            "like the others, with no . or _ at the start of its name or its folder's. Move "
            "anything else out of the folder."
        )
    return parts


def _walk(folder: Path, above: tuple[Path, ...] = ()) -> list[Path]:
    """Every file in order, through symbolic links too."""
    if folder.resolve() in above:
        raise DataError(f"The symbolic link {str(folder)!r} leads round in a circle. Remove it.")
    files = []
    try:
        for entry in sorted(folder.iterdir()):
            if entry.is_dir():
                files += [] if entry.name == ".git" else _walk(entry, (*above, folder.resolve()))
            elif entry.is_file():
                files.append(entry)
            elif entry.is_symlink() and not entry.name.startswith("."):
                raise DataError(
                    f"The symbolic link {str(entry)!r} in the census leads to "
                    f"{os.readlink(entry)!r}, which is not there. Restore that, or remove the link."
                )
    except OSError as error:
        raise DataError(f"Cannot list the census folder {str(folder)!r}: {error}.") from None
    return files


def _format(file: Path) -> str:
    try:
        if is_parquet(file):
            return ".parquet"
    except OSError as error:
        raise DataError(f"Cannot read {str(file)!r} in the census: {error}.") from None
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    packed = file.suffix.lower() == ".gz"
    return suffix if not packed or suffix in (".csv", ".tsv", ".txt", ".tab", ".dat") else ""
