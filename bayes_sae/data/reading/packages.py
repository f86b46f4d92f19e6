"""The files of statistical packages: Stata through pandas, SPSS and SAS through pyreadstat."""

import mmap
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.reading import typed
from bayes_sae.data.reading.options import Options
from bayes_sae.data.reading.typed import Cleaner
from bayes_sae.errors import DataError, LimitError, warn

# 2 GB as numbers. A portable file does not say how many values it holds, but needs 2 bytes each.
MAX_VALUES = 250_000_000
MAX_PORTABLE_BYTES = 2 * MAX_VALUES
# Each block of a SAS file is sought from its start, so blocks are large.
BLOCK_VALUES = 10_000_000

_DAY = 86_400
_CARD = 80  # A transport file is made of lines of this many bytes.
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8) ")


@dataclass(frozen=True)
class _Calendar:
    """Which display formats make a number a moment, and what it then counts."""

    epoch: str
    days: str
    seconds: str
    times: str

    def converted(self, values: pd.Series, display: str | None) -> pd.Series:
        """The column as dates or times, if its format says that it holds them."""
        name = re.sub(r"[\d.]*$", "", (display or "").upper())
        kinds = (self.days, self.seconds, self.times)
        days, seconds, times = (bool(name and re.fullmatch(kind, name)) for kind in kinds)
        if values.dtype.kind not in "iuf" or not (days or seconds or times):
            return values
        elapsed = values.to_numpy(dtype=float) * (_DAY if days else 1)
        if (np.abs(elapsed) > 10_000 * 365 * _DAY).any():
            return values
        # A double holds the seconds since 1582 to some microseconds only.
        spans = np.round(elapsed * 1000).astype("timedelta64[ms]").astype("timedelta64[us]")
        if times and ((elapsed < 0) | (elapsed >= _DAY)).any():
            return pd.Series(spans, values.index)
        moments = pd.Series(np.datetime64(self.epoch, "us") + spans, values.index)
        return moments.dt.time if times else moments


# pyreadstat knows only the commonest formats, and wraps durations at 24 hours.
_SPSS = _Calendar(
    "1582-10-14", days="", seconds="[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", times="[DM]?TIME"
)
_SAS = _Calendar(
    "1960-01-01",
    days="DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|MONNAME"
    "|MONTH|MONYY|QTRR?|WEEKDA(TE|TX|Y)|WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|(B|E|IS)8601DA"
    "|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO",
    seconds="DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]"
    "|NLDATM[A-Z]*|EURDFDT",
    times="TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)",
)


def read_stata(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """Stata, with every kind of its missing values as missing."""
    decode = _stata_decoder(path, options)
    labels = _stata_labels(path, decode or str) if options.labels else {}
    with pd.read_stata(path, chunksize=typed.BLOCK_ROWS, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        # pandas leaves left-aligned dates, and times that count leap seconds, as numbers.
        formats = reader._fmtlist  # noqa: SLF001
        formats[:] = [each.replace("%-", "%").replace("%tC", "%tc") for each in formats]
        cleaner = Cleaner(path, options, names, labels=labels, ordered=True, decode=decode)
        for table in reader if streamed else [reader.read()]:
            yield cleaner.clean(table, whole=not streamed)


def _stata_labels(path: Path, decode: Callable[[str], str]) -> dict[str, dict[Any, str]]:
    # A reader of its own, as one that has read the labels no longer reads long strings.
    with pd.read_stata(path, iterator=True) as reader:
        names, sets = reader.variable_labels(), reader.value_labels()
        # pandas offers no other way to learn which set of labels a column uses.
        uses = zip(names, reader._lbllist, strict=True)  # noqa: SLF001
    return {
        name: {code: decode(label) for code, label in sets.get(used, {}).items()}
        for name, used in uses
    }


def _stata_decoder(path: Path, options: Options) -> Callable[[Any], Any] | None:
    """Before Stata 14, a file did not record its code page."""
    with path.open("rb") as file:
        start = file.read(40)
    if start.startswith(b"<stata_dta>") and b"<release>117" not in start:
        return None
    doubtful: set[str] = set()

    def decode(text: Any) -> Any:
        if not isinstance(text, str) or text.isascii():
            return text
        text = text.encode("latin-1").decode(options.encoding or "cp1252")
        if options.encoding is None and not doubtful:
            doubtful.add(text)
            warn(
                f"The old Stata file {str(path)!r} was read as cp1252, which gives {text!r}. "
                "Confirm with encoding='cp1252', or name the right code page."
            )
        return text

    return decode


def read_spss(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """SPSS, with the missing values that the file declares as missing."""
    import pyreadstat

    file = _File(pyreadstat.read_sav, path, options, _SPSS, {"encoding": options.encoding})
    yield file.rows(whole=not streamed)


def read_portable(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """An SPSS portable file."""
    import pyreadstat

    if path.stat().st_size > MAX_PORTABLE_BYTES:
        raise LimitError(
            f"The portable file {str(path)!r} is over {MAX_PORTABLE_BYTES // 10**6:,} MB. Save it "
            "as .sav or Parquet."
        )
    yield _File(pyreadstat.read_por, path, options, _SPSS, {}).rows(whole=not streamed)


def read_sas(path: Path, options: Options, streamed: bool) -> Iterator[pd.DataFrame]:
    """A SAS data set or transport file, with every kind of its missing values as missing."""
    import pyreadstat

    transport = _is_transport(path)
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    catalogue = _sas_catalogue(path, options) if options.labels else {}
    file = _File(read, path, options, _SAS, {"encoding": options.encoding}, catalogue)
    width = max(len(file.cleaner.stored), 1)
    if streamed:
        step = max(BLOCK_VALUES // width, 1)
        for start in count(0, step):
            table = file.rows(whole=False, row_offset=start, row_limit=step)
            yield table
            if len(table) < step:
                return
    rows = file.about.number_rows or 0
    if transport:
        rows = path.stat().st_size // max(sum(file.about.variable_storage_width.values()), 1)
    if rows * width > MAX_VALUES:
        raise LimitError(
            f"{str(path)!r} holds about {rows:,} rows of {width:,} columns, and the limit is "
            f"{MAX_VALUES:,} values. Choose fewer with columns=, or pass the path as a census, "
            "which is read in blocks."
        )
    yield file.rows(whole=True)


def _is_transport(path: Path) -> bool:
    """Whether this is a transport file, which must then be whole and hold one data set."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:14] == b"**COMPRESSED**":
            raise DataError(
                f"{str(path)!r} was written by PROC CPORT, which only SAS can read. Write it with "
                "the XPORT engine, or as .sas7bdat."
            )
        if data[:13] != b"HEADER RECORD":
            return False
        # The format has no count of rows, so ReadStat would stop at a cut without a word.
        if len(data) % _CARD:
            raise DataError(f"The transport file {str(path)!r} is cut short. Copy it again.")
        if len(data) <= 8 * MAX_VALUES and len(_MEMBER.findall(data)) > 1:
            raise DataError(f"{str(path)!r} holds several data sets. Export each to its own file.")
    return True


def _sas_catalogue(path: Path, options: Options) -> dict[str, Any]:
    """SAS keeps value labels in a file of their own."""
    import pyreadstat

    beside = {file.name.lower(): file for file in path.parent.iterdir()}
    names = [f"{path.stem.lower()}.sas7bcat", "formats.sas7bcat"]
    found = next((beside[name] for name in names if name in beside), None)
    if found is None:
        raise DataError(
            f"The value labels of {str(path)!r} are in a catalogue. Put it beside the file, as "
            f"{names[0]!r} or {names[1]!r}, or leave out labels=."
        )
    sets = pyreadstat.read_sas7bcat(str(found), encoding=options.encoding)[1].value_labels
    return {name.upper(): labels for name, labels in sets.items()}


class _File:
    """A file that one of pyreadstat's functions reads."""

    def __init__(
        self,
        read: Any,
        path: Path,
        options: Options,
        calendar: _Calendar,
        settings: dict[str, Any],
        catalogue: dict[str, Any] | None = None,
    ) -> None:
        self.read, self.path, self.calendar, self.settings = read, path, calendar, settings
        self.about = self._call(metadataonly=True)[1]
        labels = dict(self.about.variable_value_labels)
        for name, display in self.about.original_variable_types.items():
            used = re.sub(r"[\d.]*$", "", (display or "").upper())
            labels |= {name: catalogue[used]} if catalogue and used in catalogue else {}
        self.cleaner = Cleaner(path, options, self.about.column_names, labels=labels)

    def rows(self, *, whole: bool, **block: int) -> pd.DataFrame:
        """The wanted columns, of all rows or of a block."""
        stored = self.cleaner.stored or self.about.column_names[:1]
        some = {"usecols": stored} if len(stored) < len(self.about.column_names) else {}
        table = self._call(disable_datetime_conversion=True, **some, **block)[0]
        formats = self.about.original_variable_types
        columns = {name: self.calendar.converted(table[name], formats.get(name)) for name in stored}
        return self.cleaner.clean(pd.DataFrame(columns), whole=whole)

    def _call(self, **arguments: Any) -> Any:
        import pyreadstat

        try:
            return self.read(str(self.path), **self.settings, **arguments)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if not self.settings or not re.search("codec|encoding|character set", str(error)):
                raise
            raise DataError(
                f"The text of {str(self.path)!r} cannot be decoded ({error}). Give its code page "
                "with encoding=, such as 'cp1252' for Western European."
            ) from None
