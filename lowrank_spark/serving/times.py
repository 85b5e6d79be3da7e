"""Read times from text, and move them between zones, as Spark does."""

import datetime
import email.utils
import re
import zoneinfo
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from lowrank_spark.errors import InputError

DATED_TYPES = {
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "timestamp_ntz": pa.timestamp("us"),
}
"""By their names in `runs.input_types`."""
WALL_CLOCK, INSTANT = DATED_TYPES["timestamp_ntz"], DATED_TYPES["timestamp"]

_OFFSET = r"(?:Etc/)?(?:UTC|GMT|UT|Z)0?|(?:UTC|GMT|UT)?([+-])(\d\d?)(?::?(\d\d?))?(?::?(\d\d))?"
_SHORT_ZONES = {  # Java's `ZoneId.SHORT_IDS`, which Spark accepts
    **{"ACT": "Australia/Darwin", "AET": "Australia/Sydney", "ART": "Africa/Cairo"},
    **{"AGT": "America/Argentina/Buenos_Aires", "AST": "America/Anchorage", "BST": "Asia/Dhaka"},
    **{"BET": "America/Sao_Paulo", "CAT": "Africa/Harare", "CNT": "America/St_Johns"},
    **{"CST": "America/Chicago", "CTT": "Asia/Shanghai", "EAT": "Africa/Addis_Ababa"},
    **{"ECT": "Europe/Paris", "IET": "America/Indiana/Indianapolis", "IST": "Asia/Kolkata"},
    **{"JST": "Asia/Tokyo", "MIT": "Pacific/Apia", "NET": "Asia/Yerevan", "PLT": "Asia/Karachi"},
    **{"NST": "Pacific/Auckland", "PNT": "America/Phoenix", "PRT": "America/Puerto_Rico"},
    **{"PST": "America/Los_Angeles", "SST": "Pacific/Guadalcanal", "VST": "Asia/Ho_Chi_Minh"},
    **{"EST": "-05:00", "MST": "-07:00", "HST": "-10:00"},
}
_ISO = re.compile(
    r"(\d{4})-(\d\d?)-(\d\d?)"
    r"(?:[Tt ](\d\d?)(?::?(\d\d?))?(?::?(\d\d?)(?:[.,](\d*))?)? ?([^\[]*)(?:\[(.+)\])?)?"
)
_HTTP_DATE = re.compile(r"\w{3}, \d\d? \w{3} \d{4} ")  # Flask writes dates so in JSON

_STRPTIME = {"yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "a": "%p", "E": "%a", "S": "%f"}
_STRPTIME |= {"M": "%m", "d": "%d", "D": "%j", "H": "%H", "h": "%I", "m": "%M", "s": "%S"}
_STRPTIME |= {"EEEE": "%A", "X": "%z", "Z": "%z"}


def is_dated(data_type: pa.DataType) -> bool:
    return bool(pa.types.is_date(data_type) or pa.types.is_timestamp(data_type))


def as_dated(values: pa.Array, fitted: pa.DataType, zone: str) -> pa.Array:
    """Cast dates and times as Spark does in a session with this time zone."""
    is_instant, to_instant = (bool(getattr(each, "tz", None)) for each in (values.type, fitted))
    clock = values.cast(WALL_CLOCK)
    if is_instant == to_instant:
        return clock.cast(fitted)
    if (offset := _fixed_offset(zone)) is not None:  # it needs no database of time zones
        return pc.add(clock, offset if is_instant else -offset).cast(fitted)
    try:
        local = pa.timestamp("us", _SHORT_ZONES.get(zone, zone))
        if is_instant:
            return pc.local_timestamp(values.cast(local)).cast(fitted)
        instants = pc.assume_timezone(clock, local.tz, ambiguous="earliest", nonexistent="earliest")
    except pa.ArrowInvalid as error:
        raise InputError(f"cannot convert times in the fit's time zone {zone}: {error}") from None
    # A time that the clocks skipped lies as far past the change as it would have without one.
    return pc.add(instants, pc.subtract(clock, pc.local_timestamp(instants))).cast(fitted)


def read_time(text: str) -> datetime.datetime:
    """A date or time in ISO form, with any of Spark's names of a zone; or in HTTP's form."""
    if _HTTP_DATE.match(text):
        return email.utils.parsedate_to_datetime(text)
    if not (match := _ISO.fullmatch(text.strip())):
        raise ValueError(text)
    year, month, day, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    microsecond, zone = int((match[7] or "")[:6].ljust(6, "0")), match[8] or match[9]
    time = datetime.datetime(year, month, day, hour, minute, second, microsecond)
    return time.replace(tzinfo=_time_zone(zone)) if zone else time


def time_reader(date_format: str) -> Callable[[str], datetime.datetime]:
    """Reads text in this format, or else as `read_time` does."""
    pattern = _strptime_pattern(date_format)
    is_packed = re.fullmatch("(%[YymdHMS])+", pattern)
    width = len(pattern) + 2 * pattern.count("%Y") if is_packed else 0

    def read(text: str) -> datetime.datetime:
        try:  # stored as a number, a date has lost its leading zero
            padded = text.zfill(width) if len(text) == width - 1 else text
            return datetime.datetime.strptime(padded, pattern)
        except (ValueError, re.error):
            return read_time(text)

    return read


def _time_zone(name: str) -> datetime.tzinfo:
    if (offset := _fixed_offset(name.upper())) is not None:
        return datetime.timezone(offset)
    try:
        return zoneinfo.ZoneInfo(_SHORT_ZONES.get(name, name))
    except (KeyError, OSError):
        raise ValueError(name) from None


def _fixed_offset(zone: str) -> datetime.timedelta | None:
    if not (match := re.fullmatch(_OFFSET, _SHORT_ZONES.get(zone, zone))):
        return None
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[1:])
    offset = datetime.timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return -offset if match[1] == "-" else offset


def _strptime_pattern(date_format: str) -> str:
    """A pattern in Spark's letters as one of `strptime`. One of those stays as it is."""
    if "%" in date_format:
        short = {"%-": "%", "%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%D": "%m/%d/%y", "%e": "%d"}
        return re.sub("|".join(short), lambda match: short[match[0]], date_format)

    def translated(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0].strip("'")
        return _STRPTIME.get(match[0]) or _STRPTIME.get(match[1], match[0])

    return re.sub(r"'[^']*'|([A-Za-z])\1*", translated, date_format)
