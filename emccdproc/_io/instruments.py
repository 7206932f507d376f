"""Which header cards hold which camera settings: one table, which users can extend."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import astropy.units as u
from astropy.io import fits

from .._errors import InputError
from .header import card_value

Keys = str | Sequence[str]
_TIME_UNITS = {
    r"\bms(ecs?)?\b|millisec": 1e-3,
    r"\bus(ecs?)?\b|microsec": 1e-6,
    r"[\[(]s(ec)?[\])]": 1.0,
}
_KEY_FIELDS = ("gain_setting", "conversion_gain", "exposure", "cycle", "port", "combined", "start")


@dataclass(frozen=True)
class Instrument:
    """Where one camera's headers keep its settings. See `register_instrument`.

    Each setting names a header keyword, or several to try in order.

    Parameters
    ----------
    name : str
        What ``emccdproc info`` calls it.
    match : mapping
        Keywords that its headers all have, each with a regular expression to find in the value
        (``""`` for any value).
    gain_setting : str or sequence of str
        The EM gain that was set.
    conversion_gain : str or sequence of str
        Electrons per adu.
    exposure, cycle : str or sequence of str
        The exposure of one frame, and the time from one frame to the next.
    time_unit : str
        The unit of both.
    port : str or sequence of str
        The output amplifier.
    em_port, conventional_port : str
        Regular expressions that tell the two kinds of amplifier by that value.
    combined : str or sequence of str
        How many reads were added or averaged into each frame.
    start : str or sequence of str
        The date and time at which the first frame began; ``"A+B"`` joins a date and a time.

    Examples
    --------
    >>> import emccdproc as em
    >>> em.Instrument("FastCam", {"INSTRUME": "FastCam"}, gain_setting="GAIN").gain_setting
    ('GAIN',)
    """

    name: str
    match: Mapping[str, str] = field(hash=False)
    _: KW_ONLY
    gain_setting: Keys = ("EMGAIN", "EM_GAIN")
    conversion_gain: Keys = ()
    exposure: Keys = ("EXPTIME", "EXPOSURE")
    cycle: Keys = ()
    time_unit: str = "s"
    port: Keys = ()
    em_port: str = "electron|multipl|^em"
    conventional_port: str = "conv|low ?noise|high ?cap"
    combined: Keys = "NCOMBINE"
    start: Keys = ("DATE-OBS", "DATE-OBS+TIME-OBS")

    def __post_init__(self) -> None:
        try:
            for name in _KEY_FIELDS:
                keys = getattr(self, name)
                keys = (keys,) if isinstance(keys, str) else keys
                object.__setattr__(self, name, tuple(key.upper() for key in keys))
            for pattern in (*self.match.values(), self.em_port, self.conventional_port):
                re.compile(pattern)
            object.__setattr__(self, "_seconds", u.Unit(self.time_unit).to(u.s))
        except (AttributeError, TypeError, ValueError, re.error) as error:
            raise InputError(f"The instrument {self.name!r} is not well formed: {error}") from None


_SOLIS = Instrument(
    "Andor Solis",
    {"OUTPTAMP": ""},
    gain_setting=("EMGAIN", "GAIN"),
    conversion_gain="SNTVTY",
    exposure=("EXPOSURE", "EXPTIME"),
    cycle="KCT",
    port="OUTPTAMP",
    combined=("NUMACC", "NCOMBINE"),
    start=("FRAME", "DATE-OBS"),
)
_PI = "PI CAMERA "

#: The first entry that matches is used. GAIN means different things, so only some entries read it.
_TABLE = [
    Instrument(
        "SPARC4",
        {"EMMODE": "", "INSTRUME": "SPARC4"},
        conversion_gain="GAIN",
        port="EMMODE",
    ),
    replace(
        _SOLIS,
        name="OPD Andor Solis",
        match={"OUTPTAMP": "", "CAMGAIN": ""},
        gain_setting="EMGAIN",
        conversion_gain=("SNTVTY", "GAIN"),
    ),
    _SOLIS,
    Instrument("DASC", {"OUTAMP": "", "OBSSTART": ""}, port="OUTAMP", start="OBSDATE+OBSSTART"),
    Instrument(
        "Princeton LightField",
        {_PI + "ADC QUALITY": ""},
        gain_setting=_PI + "ADC EMGAIN",
        exposure=(_PI + "SHUTTERTIMING EXPOSURETIME", "EXPTIME"),
        time_unit="ms",
        port=_PI + "ADC QUALITY",
        combined="PI EXPERIMENT ONLINEPROCESSING FRAMECOMBINATION FRAMESCOMBINED",
    ),
    Instrument(
        "Nuvu",
        {"AMP_TYPE": r"^\d"},
        gain_setting="EM_CGAIN",
        conversion_gain="KGAIN_01",
        exposure=("EXPOSURE", "EFF_EXP"),
        time_unit="ms",
        port="AMP_TYPE",
        em_port="^1",
        conventional_port="^2",
    ),
    Instrument(
        "Roman CGI",
        {"EMGAIN_C": ""},
        gain_setting=("EMGAIN_M", "EMGAIN_A", "EMGAIN_C"),
        conversion_gain="KGAINPAR",
    ),
    Instrument("CHIMERA", {"KINCYCTI": ""}, cycle="KINCYCTI", port="AMPTYPE"),
]
# Headers that were trimmed or edited may keep only one of an instrument's own keywords.
_ALSO = {"EM_CGAIN": "Nuvu", "EFF_EXP": "Nuvu", "EMGAIN_A": "Roman CGI", "EMGAIN_M": "Roman CGI"}
_ALSO[_PI + "ADC EMGAIN"] = "Princeton LightField"
_GENERIC = Instrument("", {}, port=("EMMODE", "OUTAMP", "AMPTYPE"), cycle=("KCT", "CYCLE"))


def register_instrument(instrument: Instrument) -> None:
    """Read headers with this entry wherever it matches, in preference to all earlier ones.

    An entry of the same name is replaced.

    Examples
    --------
    >>> import emccdproc as em
    >>> em.register_instrument(
    ...     em.Instrument("FastCam", {"INSTRUME": "FastCam"}, exposure="EXPMS", time_unit="ms")
    ... )
    """
    if not isinstance(instrument, Instrument):
        raise InputError(f"instrument must be an Instrument, not {type(instrument).__name__}.")
    _TABLE[:] = [instrument, *(entry for entry in _TABLE if entry.name != instrument.name)]


@dataclass(frozen=True, slots=True)
class CameraSettings:
    """What a header says, with `None` for what it does not. Times are in seconds."""

    instrument: str | None = None
    exposure: float | None = None
    cycle: float | None = None
    gain_setting: float | None = None
    conversion_gain: float | None = None
    #: "em" or "conventional"
    port: str | None = None
    averaged: bool = False
    #: Unix time at which the first frame began.
    start: float | None = None

    def filled_from(self, later: CameraSettings) -> CameraSettings:
        """With the settings that must agree taken from later frames, where these lack them."""
        names = ("gain_setting", "port", "exposure")
        stated = {
            n: getattr(later, n) for n in names if getattr(self, n) is None and getattr(later, n)
        }
        return replace(self, **stated) if stated else self


def read_settings(headers: Sequence[fits.Header]) -> CameraSettings:
    """The settings in an extension's header and then its primary one."""
    if not any(headers):
        return CameraSettings()
    homes = {key.upper(): header for header in headers[::-1] for key in header}

    def value(key: str) -> Any:
        return card_value(homes[key], key) if key in homes else None

    def first(keys: Keys) -> tuple[str, float | None]:
        numbers = ((key, _positive(value(key))) for key in keys)
        return next((pair for pair in numbers if pair[1] is not None), ("", None))

    entry = _identify(homes, value)

    def seconds(keys: Keys) -> float | None:
        key, number = first(keys)
        if number is None:
            return None
        comment = homes[key].comments[key].lower()
        stated = (
            size for text, size in _TIME_UNITS.items() if comment and re.search(text, comment)
        )
        return number * next(stated, entry.__dict__["_seconds"])

    amplifier = next((str(value(key)) for key in entry.port if key in homes), "")
    port = None
    if re.search(entry.conventional_port, amplifier, re.IGNORECASE):
        port = "conventional"
    elif re.search(entry.em_port, amplifier, re.IGNORECASE):
        port = "em"
    (key, gain_setting), conversion = first(entry.gain_setting), first(entry.conversion_gain)[1]
    # Software that rewrites a Solis header tends to put electrons per adu into GAIN.
    rewritten = (
        key == "GAIN"
        and entry is _SOLIS
        and (gain_setting == conversion or (gain_setting or 0) % 1)
    )
    return CameraSettings(
        instrument=entry.name or None,
        exposure=seconds(entry.exposure),
        cycle=seconds(entry.cycle),
        gain_setting=None if rewritten or port == "conventional" else gain_setting,
        conversion_gain=conversion,
        port=port,
        averaged=(first(entry.combined)[1] or 1) > 1,
        start=_start(entry.start, value),
    )


def _identify(keys: Mapping[str, Any], value: Any) -> Instrument:
    for entry in _TABLE:
        if all(
            key.upper() in keys and (not text or re.search(text, str(value(key.upper())), re.I))
            for key, text in entry.match.items()
        ):
            return entry
    name = next((name for key, name in _ALSO.items() if key in keys), None)
    return next((entry for entry in _TABLE if entry.name == name), _GENERIC)


def _positive(value: Any) -> float | None:
    """A number that may be text with a decimal comma. Zero and -999 mark a missing one."""
    if value is None or isinstance(value, bool):
        return None
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def _start(keys: Keys, value: Any) -> float | None:
    for key in keys:
        text = "T".join(str(value(part)).strip() for part in key.split("+")).replace(",", ".")
        if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d", text):
            try:
                moment = datetime.fromisoformat(text)
            except ValueError:
                continue
            scale = str(value("TIMESYS") or "utc").lower()
            if scale in ("tai", "tt", "tdb"):
                from astropy.time import Time

                return float(Time(moment, scale=scale).unix)
            if scale in ("utc", "ut"):
                return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None
