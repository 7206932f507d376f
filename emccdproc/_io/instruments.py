"""Which header cards hold which camera settings: one table, which users can extend."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import astropy.units as u

from .._errors import InputError
from .header import Cards

Keys = str | Sequence[str]
_KEY_FIELDS = (
    *("gain_setting", "conversion_gain", "exposure", "cycle", "port", "combined", "start"),
    *("preamp", "readout_rate"),
)
_MATCH = 'a table of header cards and regular expressions, such as {INSTRUME = "FastCam"}'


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
        It may be text, Unix seconds, or a Julian date if the keyword has JD or MJD in it. The
        standard's own keywords are tried after these.
    preamp, readout_rate : str or sequence of str
        The preamplifier's setting and the pixel rate, in which darks and frames must agree.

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
    preamp: Keys = ("PREAMP", "PAGAIN")
    readout_rate: Keys = "READRATE"

    def __post_init__(self) -> None:
        def require(name: str, check: Callable[[Any], Any], wanted: str) -> Any:
            try:
                return check(getattr(self, name))
            except (AttributeError, TypeError, ValueError, re.error):
                raise InputError(
                    f"The instrument {self.name!r} is not well formed: {name} must be {wanted}, "
                    f"not {getattr(self, name)!r}."
                ) from None

        for name in _KEY_FIELDS:
            keys = require(
                name, _keywords, "the name of a header card in quotes, or a list of them"
            )
            object.__setattr__(self, name, keys)
        require("match", lambda m: [(k.upper(), _pattern(v)) for k, v in m.items()], _MATCH)
        for name in ("em_port", "conventional_port"):
            require(name, _pattern, "a regular expression in quotes")
        require("time_unit", lambda unit: u.Unit(unit).to(u.s), 'a unit of time, such as "ms"')


def _keywords(keys: Any) -> tuple[str, ...]:
    if isinstance(keys, Mapping):
        raise TypeError
    return tuple(key.upper() for key in ((keys,) if isinstance(keys, str) else keys))


def _pattern(text: Any) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


def instrument_from_table(name: str, table: Any) -> Instrument:
    """Return the `Instrument` that one table of a TOML file describes."""
    if not isinstance(table, dict):
        raise InputError(
            f"{name} must stand under a heading that names the instrument, such as [FastCam]."
        )
    known = [one.name for one in fields(Instrument) if one.name != "name"]
    if unknown := [key for key in table if key not in known]:
        raise InputError(f"[{name}] has the key {unknown[0]}. The keys are {', '.join(known)}.")
    if "match" not in table:
        raise InputError(f"[{name}] lacks the key match, which must be {_MATCH}.")
    return Instrument(name, **table)


SOLIS = Instrument(
    "Andor Solis",
    {"OUTPTAMP": ""},
    gain_setting=("EMGAIN", "GAIN"),
    conversion_gain="SNTVTY",
    exposure=("EXPOSURE", "EXPTIME"),
    cycle="KCT",
    port="OUTPTAMP",
    start=("FRAME", "DATE-OBS"),
    readout_rate=("READTIME", "HSSPEED"),
)
SHOC = replace(SOLIS, name="SHOC", match={"GPSSTART": ""}, start="DATE-OBS")
# The cameras of SHOC, whose headers before 2015 are otherwise those of Solis.
_SHOC_SERIAL_NUMBERS = ("5982", "6448")
NESSI = replace(
    SOLIS,
    name="NESSI",
    match={"EXPSTART": r"^\d{9,10}(\.|$)", "NUMKIN": ""},
    exposure="EXPTIME",  # EXPOSURE is the whole cube's
    start="EXPSTART",
)
LIGHTFIELD = Instrument(
    "Princeton LightField",
    {"PI CAMERA ADC QUALITY": ""},
    gain_setting="PI CAMERA ADC EMGAIN",
    exposure=("PI CAMERA SHUTTERTIMING EXPOSURETIME", "EXPTIME"),
    time_unit="ms",
    port="PI CAMERA ADC QUALITY",
    combined="PI EXPERIMENT ONLINEPROCESSING FRAMECOMBINATION FRAMESCOMBINED",
    preamp="PI CAMERA ADC ANALOGGAIN",
    readout_rate="PI CAMERA ADC SPEED",
)
NUVU = Instrument(
    "Nuvu",
    {"AMP_TYPE": r"^\d"},
    gain_setting="EM_CGAIN",
    conversion_gain="KGAIN_01",
    exposure=("EXPOSURE", "EFF_EXP"),
    time_unit="ms",
    port="AMP_TYPE",
    em_port="^1",
    conventional_port="^2",
)
# EMGAIN_A is computed from the temperature and EMGAIN_M is measured in each frame, so frames are
# compared by the commanded gain, EMGAIN_C, where they have it.
ROMAN = Instrument(
    "Roman CGI",
    {"EMGAIN_C": ""},
    gain_setting=("EMGAIN_A", "EMGAIN_C", "EMGAIN_M"),
    conversion_gain="KGAINPAR",
)

#: The first entry that matches is used. GAIN means different things, so only some entries read it.
_TABLE = [
    Instrument(
        "SPARC4",
        {"EMMODE": "", "INSTRUME": "SPARC4"},
        conversion_gain="GAIN",
        cycle="KCT",
        port="EMMODE",
        readout_rate=("READRATE", "READOUT"),
    ),
    replace(
        SOLIS,
        name="Zorro, 'Alopeke or NESSI",
        match={"OBSTIME": r"^\d{9,10}(\.|$)"},
        exposure=("EXPTIME", "EXPOSURE"),
        start="OBSTIME",
    ),
    NESSI,
    SHOC,
    replace(
        SOLIS,
        name="OPD Andor Solis",
        match={"OUTPTAMP": "", "CAMGAIN": ""},
        gain_setting="EMGAIN",
        conversion_gain=("SNTVTY", "GAIN"),
    ),
    SOLIS,
    Instrument(
        "DASC",
        {"OUTAMP": "", "OBSSTART": ""},
        port="OUTAMP",
        start="OBSDATE+OBSSTART",
        readout_rate="HSHIFT",
    ),
    LIGHTFIELD,
    NUVU,
    ROMAN,
    Instrument(
        "CHIMERA",
        {"KINCYCTI": ""},
        cycle="KINCYCTI",
        port="AMPTYPE",
        preamp=("PREAMP", "PAGAIN", "PREAMPG"),
        readout_rate=("READRATE", "HREADOUT"),
        start="UTCSTART",
    ),
]
# Headers that were trimmed or edited may keep only one of an instrument's own keywords.
_ALSO = {
    **dict.fromkeys(("EM_CGAIN", "EFF_EXP", "CTRLTIME"), NUVU.name),
    **dict.fromkeys(("EMGAIN_A", "EMGAIN_M", "SCTSRT", "MJDSRT"), ROMAN.name),
    "PI CAMERA ADC EMGAIN": LIGHTFIELD.name,
    "PI CAMERA SHUTTERTIMING EXPOSURETIME": LIGHTFIELD.name,
}
_GENERIC = Instrument(
    "",
    {},
    port=("EMMODE", "OUTAMP", "AMPTYPE"),
    cycle=("KCT", "CYCLE"),
    exposure=("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EXP"),
)


def register_instrument(instrument: Instrument) -> None:
    """Read headers with this entry wherever it matches, in preference to all earlier ones.

    Parameters
    ----------
    instrument : `Instrument`
        The entry. One of the same name is replaced.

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


def identify(cards: Cards) -> Instrument:
    """Return the `Instrument` that matches these cards, or the generic one."""
    for entry in _TABLE:
        if all(
            key.upper() in cards and re.search(pattern, cards.text(key.upper()), re.IGNORECASE)
            for key, pattern in entry.match.items()
        ):
            found = entry
            break
    else:
        name = next((name for key, name in _ALSO.items() if key in cards), None)
        found = next((entry for entry in _TABLE if entry.name == name), _GENERIC)
    is_shoc = (
        "SHOC" in cards.text("INSTRUME").upper() or cards.text("SERNO") in _SHOC_SERIAL_NUMBERS
    )
    return SHOC if found is SOLIS and is_shoc else found
