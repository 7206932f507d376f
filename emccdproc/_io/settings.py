"""The camera's settings, read from headers, and the check that frames share them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import astropy.units as u

from .._errors import InputError
from .header import Cards
from .instruments import LIGHTFIELD, NESSI, ROMAN, SHOC, SOLIS, Instrument, Keys
from .traits import Traits, merged, read_traits, select
from .units import duration, split_number, time_unit

#: The settings that fix the response and the read noise, each with its name in messages and the
#: relative difference that rounding in headers can cause. A model's meta holds those of its darks.
MODE = {
    "port": ("port", 0.0),
    "gain_setting": ("gain setting", 1e-3),
    "commanded_gain": ("commanded gain", 1e-3),
    "preamp": ("preamplifier setting", 0.02),
    "readout_rate": ("readout rate", 0.02),
    "sensitivity": ("sensitivity (electrons per adu)", 0.05),
}
#: Exposures are the same if they agree to this share, which allows for rounding in headers.
SAME_EXPOSURE = 1e-3
# Cards that say which detector, or which amplifier's part of one, an image is.
_DETECTOR_CARDS = (
    *("DETSEC", "CCDSEC", "AMPSEC", "AMPNAME", "AMPID", "AMPNUM"),
    *("CCDNAME", "CCDID", "CCDNUM", "CCDCHIP", "CHIPID", "DETNAME"),
)
# Cards that count the reads in one frame, whatever the instrument.
_COMBINED_CARDS = (
    *("NCOMBINE", "NUMACC", "ACCUM", "NCOADD", "NCOADDS", "COADDS"),
    *("STACKCNT", "NSTACK", "NAVERAGE"),
)


def _lightfield(correction: str) -> tuple[str, ...]:
    starts = ("PI", "PI EXPERIMENT", "PI CAMERA EXPERIMENT")
    return tuple(f"{start} ONLINECORRECTIONS {correction}CORRECTION ENABLED" for start in starts)


# Switches of the camera's software after which single electrons cannot be told apart. Older
# versions of Solis use the long names.
_PROCESSING = {
    "averaged": ("AVGFTRMD", "AVERAGINGFILTERMODE"),
    "despiked": ("SPSNFLTR", "SPURIOUSNOISEFILTER", *_lightfield("COSMICRAY")),
    "thresholded": ("PCNTENLD", "PHOTONCOUNTINGENABLED"),
}
# Switches after which they can, though the thresholds have moved.
_CORRECTIONS = {"flat-fielded": _lightfield("FLATFIELD")}
_OFF = re.compile(r"|[-+]?0*\.?0*|-1|-999|f(alse)?|off|no(ne| filter)?|disabled?", re.IGNORECASE)
# The seconds between the end of one of SHOC's exposures and the start of the next.
_SHOC_DEAD_TIME = 6.76e-3


@dataclass(frozen=True, slots=True)
class CameraSettings:
    """What a header says, with `None` for what it does not. Times are in seconds."""

    instrument: str | None = None
    exposure: float | None = None
    cycle: float | None = None
    gain_setting: float | None = None
    #: Given where ``gain_setting`` is derived from it and may wander; it is then compared instead.
    commanded_gain: float | None = None
    conversion_gain: float | None = None
    #: "em" or "conventional"
    port: str | None = None
    preamp: float | str | None = None
    #: In MHz.
    readout_rate: float | None = None
    averaged: bool = False
    #: Which amplifier, detector, stage position or channel the frames show.
    view: str | None = None
    #: Processing by the camera's software: any that rules out photon counting, and any that only
    #: degrades it.
    processed: str | None = None
    corrected: str | None = None
    #: The filter, frame type, window and so on, each with the card that states it.
    traits: Traits = ()
    #: The card behind a setting, by that setting's name in messages.
    cards: Mapping[str, str] = field(default_factory=dict, compare=False)

    def trait(self, name: str) -> str | None:
        """Return one trait in a normalised spelling, or `None` if no card states it.

        The names are those of the table in ``traits.py``. The "frame type" is "light", "dark",
        "bias" or "flat".
        """
        return ", ".join(one.meaning for one in select(self.traits, name)) or None

    def named(self, setting: str) -> str:
        """Return the card that gave a setting as " (CARD)" for a message, or "" if unknown."""
        return f" ({self.cards[setting]})" if setting in self.cards else ""

    @property
    def mode(self) -> dict[str, Any]:
        """Those of the `MODE` settings that are known."""
        names = {"sensitivity": "conversion_gain"}
        known = {key: getattr(self, names.get(key, key)) for key in MODE}
        return {key: value for key, value in known.items() if value is not None}

    def filled_from(self, later: CameraSettings) -> CameraSettings:
        """Return a copy in which settings that are unknown are taken from later frames."""
        names = (*MODE.keys() - {"sensitivity"}, "conversion_gain", "exposure", "view")
        stated = {
            n: getattr(later, n) for n in names if getattr(self, n) is None and getattr(later, n)
        }
        if later.traits != self.traits:
            stated["traits"] = merged(self.traits, later.traits)
        return replace(self, **stated) if stated else self


def read_settings(cards: Cards, entry: Instrument) -> CameraSettings:
    """Return the settings in these cards, read as this instrument writes them."""

    def numbers(keys: Keys) -> Iterator[tuple[str, float]]:
        for key in keys:
            if (number := split_number(cards.value(key))[0]) is not None:
                yield key, number

    def seconds(keys: Keys) -> float | None:
        size = _seconds_in(entry.time_unit)
        if not entry.name:  # a longer unit is more often meant for dates alone
            size = min(time_unit(cards.text("TIMEUNIT")) or size, size)
        found = (duration(cards.value(key), cards.comment(key), size) for key in keys)
        return next(filter(None, found), None)

    port = _port(cards, entry)
    key, gain_setting = next(numbers(entry.gain_setting), ("", None))
    conversion_card, conversion = next(numbers(entry.conversion_gain), ("", None))
    # Software that rewrites a Solis header tends to put electrons per adu into GAIN.
    rewritten = (
        key == "GAIN"
        and entry.gain_setting == SOLIS.gain_setting
        and (gain_setting == conversion or (gain_setting or 0) % 1)
    )
    exposure, cycle = seconds(entry.exposure), seconds(entry.cycle)
    if entry is SHOC:
        exposure, cycle = _shoc_exposure_and_cycle(cards, exposure, cycle)
    elif entry is NESSI and exposure is None:
        whole, count = seconds(("EXPOSURE",)), split_number(cards.value("NUMKIN"))[0]
        exposure = whole and count and whole / count
    elif entry is LIGHTFIELD:
        rate = split_number(cards.value("PI CAMERA ACQUISITION FRAMERATE"))[0]
        cycle = rate and 1 / rate
    preamp = next((k for k in entry.preamp if _preamp(cards.text(k))), "")
    rate_card = next((k for k in entry.readout_rate if _megahertz(cards, k)), "")
    summed = next((k for k, n in numbers((*entry.combined, *_COMBINED_CARDS)) if n > 1), "")
    traits = read_traits(cards.value)
    if "GAIN" in (*entry.gain_setting, *entry.conversion_gain):  # its meaning is known
        traits = tuple(one for one in traits if one.trait != "gain")
    behind = {
        MODE["port"][0]: next((k for k in entry.port if k in cards), ""),
        MODE["gain_setting"][0]: key,
        MODE["commanded_gain"][0]: "EMGAIN_C",
        MODE["preamp"][0]: preamp,
        MODE["readout_rate"][0]: rate_card,
        MODE["sensitivity"][0]: conversion_card,
        "averaging": summed,
    }
    return CameraSettings(
        instrument=entry.name or None,
        exposure=exposure,
        cycle=cycle or _axis_step(cards),
        gain_setting=None if rewritten or port == "conventional" else gain_setting,
        commanded_gain=split_number(cards.value("EMGAIN_C"))[0] if entry is ROMAN else None,
        conversion_gain=conversion,
        port=port,
        preamp=_preamp(cards.text(preamp)) if preamp else None,
        readout_rate=_megahertz(cards, rate_card) if rate_card else None,
        averaged=bool(summed),
        view=detector_part(cards),
        processed=_switched_on(cards, _PROCESSING),
        corrected=_switched_on(cards, _CORRECTIONS),
        traits=traits,
        cards={name: card for name, card in behind.items() if card},
    )


def _switched_on(cards: Cards, switches: Mapping[str, tuple[str, ...]]) -> str | None:
    """Return a phrase that names the first of these switches that is on, or `None`."""
    for done, keys in switches.items():
        for key in keys:
            if key in cards and not _OFF.fullmatch(cards.text(key)):
                return f"{done} by the camera's software ({key} = {cards.text(key)})"
    return None


def _axis_step(cards: Cards) -> float | None:
    """Return the seconds from plane to plane, if the WCS makes the third axis one of time."""
    if not re.fullmatch("TIME|UTC|TAI|GPS|TT|TDB", cards.text("CTYPE3").upper()):
        return None
    matrix, delta, scale = (split_number(cards.value(k))[0] for k in ("CD3_3", "CDELT3", "PC3_3"))
    step = matrix or (delta or 1.0) * (scale or 1.0)
    unit = cards.text("CUNIT3") or cards.text("TIMEUNIT")
    if step == 1 and not (unit and (matrix or delta)):  # the default, which says nothing
        return None
    return (size := time_unit(unit or "s")) and step * size


def detector_part(cards: Cards) -> str | None:
    """Return the cards that tell one detector or amplifier from another, as text."""
    stated = ((key, cards.text(key).replace(" ", "")) for key in _DETECTOR_CARDS if key in cards)
    return ", ".join(f"{key} = {value}" for key, value in stated if value) or None


@lru_cache(maxsize=16)
def _seconds_in(unit: str) -> float:
    return float(u.Unit(unit).to(u.s))


def _port(cards: Cards, entry: Instrument) -> str | None:
    amplifier = next((cards.text(key) for key in entry.port if key in cards), "")
    if re.search(entry.conventional_port, amplifier, re.IGNORECASE):
        return "conventional"
    return "em" if re.search(entry.em_port, amplifier, re.IGNORECASE) else None


def _preamp(text: str) -> float | str | None:
    """Return the number in 2, "2.0x" or "Gain 2"; or a word such as "low"."""
    if match := re.search(r"-?\d+([.,]\d+)?", text):
        return split_number(match[0])[0]
    return text.lower() or None


def _megahertz(cards: Cards, key: str) -> float | None:
    number, unit = split_number(cards.value(key))
    if number is None:
        return None
    if key == "READTIME":  # Solis gives the seconds for one pixel
        return float(f"{1e-6 / number:.4g}")
    return number * {"hz": 1e-6, "khz": 1e-3}.get(unit, 1.0)


def _shoc_exposure_and_cycle(
    cards: Cards, exposure: float | None, cycle: float | None
) -> tuple[float | None, float | None]:
    """Return SHOC's true exposure and cycle.

    If a GPS pulse triggers each frame, the pulses' interval sets both. If GPS only starts the run,
    the header lacks the cycle, which is the exposure plus the dead time.
    """
    interval = duration(cards.value("GPS-INT"), default=1e-3)
    if cards.text("TRIGGER").lower() == "external" and interval and interval > _SHOC_DEAD_TIME:
        return interval - _SHOC_DEAD_TIME, interval
    return exposure, cycle or (exposure and exposure + _SHOC_DEAD_TIME)


def mode_difference(
    theirs: Mapping[str, Any], ours: Mapping[str, Any]
) -> tuple[str, str, str] | None:
    """Return the name and both values of the first `MODE` setting that differs, or `None`."""
    commanded = "commanded_gain" in theirs and "commanded_gain" in ours
    for key, (name, tolerance) in MODE.items():
        new, old = theirs.get(key), ours.get(key)
        if new is None or old is None or new == old or (commanded and key == "gain_setting"):
            continue
        if isinstance(new, str) or isinstance(old, str):
            return name, str(new), str(old)
        if not math.isclose(new, old, rel_tol=tolerance):
            return name, f"{new:g}", f"{old:g}"
    return None


def check_alike(later: Any, first: Any) -> None:
    """Refuse to mix frames that differ. Both have a name, shape, unit and settings."""
    theirs: CameraSettings = later.settings
    ours: CameraSettings = first.settings
    difference: tuple[str, Any, Any] | None
    if later.shape != first.shape:
        difference = "shape", later.shape, first.shape
    elif later.unit is not first.unit and later.unit != first.unit:
        difference = "unit", later.unit, first.unit
    elif theirs == ours:
        return
    elif theirs.averaged != ours.averaged:
        difference = "averaging", theirs.averaged, ours.averaged
    elif theirs.processed != ours.processed:
        difference = "been", theirs.processed or "left raw", f"been {ours.processed or 'left raw'}"
    elif theirs.view and ours.view and theirs.view != ours.view:
        difference = "the view", f"'{theirs.view}'", f"'{ours.view}'"
    else:
        difference = mode_difference(theirs.mode, ours.mode)
    new, old = theirs.exposure, ours.exposure
    if difference is None and new and old and not math.isclose(new, old, rel_tol=SAME_EXPOSURE):
        difference = "exposure", f"{new:g} s", f"{old:g} s"
    if difference is not None:
        card = theirs.named(difference[0]) or ours.named(difference[0])
        raise InputError(
            f"{later.name} has {difference[0]} {difference[1]}, but the earlier frames "
            f"({first.name}) have {difference[2]}{card}. Mixed frames cannot be reduced together; "
            "take each kind separately."
        )
