"""A light curve in the AAVSO's extended file format, version 1.2."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from astropy.table import QTable

from .._errors import InputError, warn
from .._version import __version__
from .flags import flag_names

_FIELDS = "NAME,DATE,MAG,MERR,FILT,TRANS,MTYPE,CNAME,CMAG,KNAME,KMAG,AMASS,GROUP,CHART,NOTES"
_FILTERS = (
    *("U", "B", "V", "R", "I", "J", "H", "K", "TB", "TG", "TR", "CV", "CR", "SU", "SG", "SR", "SI"),
    *("SZ", "STU", "STV", "STB", "STY", "STHBW", "STHBN", "MA", "MB", "MI", "ZS", "Y", "HA", "HAC"),
    "O",
)
# The format's limits, in characters.
_LONGEST = {"star_id": 30, "chart": 20, "comparison_name": 20, "check_name": 20}
_MISSING = "na"
# The least error that four decimals can show, and the greatest that six characters can.
_LEAST_ERROR, _GREATEST_ERROR = 0.0001, 9.9999


@dataclass(frozen=True)
class Submission:
    """The details of an AAVSO report that the observer supplies. See `write_light_curve`."""

    observer: str | None = None
    star_id: str | None = None
    filter: str | None = None
    chart: str | None = None
    comparison_name: str | None = None
    check_name: str | None = None
    notes: str | None = None

    def check_format(self, format: str) -> None:
        """Refuse options that the format has no use for, and a report with no observer."""
        if format != "aavso":
            for name, value in asdict(self).items():
                if value is not None:
                    raise InputError(f"{_option(name)} is only for the format aavso.")
        elif not re.fullmatch(r"[A-Za-z0-9]+", str(self.observer or "").strip()):
            raise InputError(
                "The AAVSO's format needs your observer code, which has only letters and digits. "
                f"Give {_option('observer')}."
            )

    def completed(self, meta: Mapping[str, Any]) -> Submission:
        """Return a checked copy with clean text. The star and filter default to ``meta``'s."""
        texts = {name: _field(value) for name, value in asdict(self).items()}
        texts["star_id"] = texts["star_id"] or _field(meta.get("object"))
        # A line that starts with # would be taken for a comment.
        texts["star_id"] = texts["star_id"].lstrip("# ")
        if not texts["star_id"]:
            raise InputError(f"The header names no object. Give {_option('star_id')}.")
        for name, longest in _LONGEST.items():
            if len(texts[name]) > longest:
                raise InputError(
                    f"{texts[name]!r} is longer than the {longest} characters that the AAVSO "
                    f"allows. Give a shorter {_option(name)}."
                )
        stated, given = _field(meta.get("filter")), texts["filter"]
        code = _filter_code(given or stated)
        if code is None and given.upper() in _FILTERS:
            code = given.upper()
        if code is None:
            name = given or stated
            cause = f"The filter {name!r} does not tell" if name else "No header card tells"
            raise InputError(
                f"{cause} the AAVSO's filter code. Give {_option('filter')}, one of "
                f"{', '.join(_FILTERS)}. With no filter, it is CV for comparisons' magnitudes in "
                "V, and CR for those in R."
            )
        if code == "O" and not texts["notes"]:
            raise InputError(f"The filter O must be described in {_option('notes')}.")
        return replace(self, **texts | {"filter": code, "observer": texts["observer"].upper()})


def _option(name: str) -> str:
    return f"--{name.replace('_', '-')} ({name}=)"


def _field(value: Any) -> str:
    """Return a value as one line of ASCII, without delimiters or quotation marks."""
    text = unicodedata.normalize("NFKD", "" if value is None else str(value))
    text = "".join(c for c in text if not unicodedata.combining(c))
    text = re.sub(r'[,|"\s\x00-\x1f\x7f]+', " ", text)
    return text.encode("ascii", "replace").decode().strip()


def _filter_code(name: str) -> str | None:
    """Return the AAVSO's code for a filter's name, or `None`. R is Cousins, and r is Sloan."""
    if name in _FILTERS and name != "O":  # in a header, O may be "open" or "oxygen"
        return name
    if match := re.fullmatch(r"([ugriz])['p]?", name):
        return "S" + match[1].upper()
    plain = re.sub(r"[-_ ']", "", name.lower())
    for system, bands, prefix in (
        ("johnson|bessell?", "ubv", ""),
        ("cousins|bessell?", "ri", ""),
        ("sloan|sdss", "ugriz", "S"),
        ("stromgren|stroemgren", "uvby", "ST"),
    ):
        if match := re.fullmatch(f"(?:{system})([{bands}])|([{bands}])(?:{system})", plain):
            return prefix + (match[1] or match[2]).upper()
    return {"rc": "R", "ic": "I", "halpha": "HA", "ha": "HA"}.get(plain)


def aavso_report(curve: QTable, submission: Submission) -> str:
    """Return the text of the file. Rows that are flagged or have no magnitude are left out."""
    if "mag" not in curve.colnames:
        raise InputError(
            "The AAVSO's format needs magnitudes. Give light_curve the comparisons' magnitudes."
        )
    require_dates("time" in curve.colnames)
    given = submission.completed(curve.meta)
    curve = _sound_rows(curve)
    meta, n_rows = curve.meta, len(curve)
    # A comparison with no magnitude of its own is still part of the ensemble.
    numbers = [key[6:] for key in meta if key.startswith("share_") and meta[key] > 0]
    notes = [given.notes or ""] * n_rows

    def note(key: str, values: list[str]) -> None:
        for row, value in enumerate(values):
            notes[row] += f"|{key}={value}" * (value != _MISSING)

    note("VMAGINS", _decimals(_instrumental(curve["flux"])))
    comparison, comparison_mags = "ENSEMBLE", [_MISSING] * n_rows
    if single := len(numbers) == 1:
        comparison = given.comparison_name or _position(meta, f"x_{numbers[0]}")
        comparison_mags = _decimals(_instrumental(curve[f"flux_{numbers[0]}"]))
        note("CMAGINS", comparison_mags)
        note("CREFMAG", _decimals(np.full(n_rows, meta.get(f"mag_{numbers[0]}", np.nan))))
    elif given.comparison_name:
        notes = [f"{text}|CNAMES={given.comparison_name}" for text in notes]
    check, check_mags = _MISSING, [_MISSING] * n_rows
    if "check_flux" in curve.colnames:
        check = given.check_name or _position(meta, "check_x")
        unsound = np.where(curve["check_flags"] == 0, 0, np.nan)
        instrumental = _decimals(_instrumental(curve["check_flux"]) + unsound)
        note("KMAGINS", instrumental)
        # Beside an ensemble, the format wants the check star's calibrated magnitude.
        check_mags = instrumental if single else _decimals(np.asarray(curve["check_mag"]) + unsound)
    errors = np.maximum(np.asarray(curve["mag_err"]), _LEAST_ERROR)
    columns = (
        given.star_id,
        _decimals(curve["time"].utc.jd, 8),
        _decimals(curve["mag"]),
        _decimals(np.where(errors <= _GREATEST_ERROR, errors, np.nan)),
        given.filter,
        "NO",  # not transformed to a standard system
        "STD",  # on the scale of the comparisons' catalogue magnitudes
        comparison,
        comparison_mags,
        check,
        check_mags,
        _decimals(curve["airmass"]) if "airmass" in curve.colnames else _MISSING,
        _MISSING,
        given.chart or _MISSING,
        [text or _MISSING for text in notes],
    )
    filled: list[Any] = [c if isinstance(c, list) else [c] * n_rows for c in columns]
    lines = ["#TYPE=EXTENDED", f"#OBSCODE={given.observer}", f"#SOFTWARE=emccdproc {__version__}"]
    lines += ["#DELIM=,", "#DATE=JD", "#OBSTYPE=CCD", f"#{_FIELDS}"]
    return "\n".join([*lines, *map(",".join, zip(*filled, strict=True)), ""])


def require_dates(dated: bool) -> None:
    """Refuse a report on frames that have no date."""
    if not dated:
        raise InputError(
            "The AAVSO's format needs dates. Give the start of the first frame (--start, or "
            "FrameSeries)."
        )


def _sound_rows(curve: QTable) -> QTable:
    """Return the rows that have a magnitude and no flags, and warn of the others."""
    flagged = np.asarray(curve["flags"]) != 0
    blank = ~np.isfinite(np.asarray(curve["mag"])) & ~flagged
    named = f"flagged ({flag_names(curve['flags'])})"
    counts = {named: flagged.sum(), "without a magnitude": blank.sum()}
    causes = " and ".join(f"{count} {cause}" for cause, count in counts.items() if count)
    if (unsound := flagged | blank).all():
        raise InputError(
            f"No row is fit for an AAVSO report ({causes or 'the curve is empty'}). Look at the "
            "curve's flags. To submit rows all the same, set their flags to 0, and give the curve "
            "to write_light_curve."
        )
    if unsound.any():
        warn(
            f"{unsound.sum()} of {len(curve)} rows are left out of the AAVSO report: {causes}. "
            "The other formats keep them."
        )
    return curve[~unsound]


def _instrumental(flux: Any) -> np.ndarray:
    """Return magnitudes with 0 at one electron per frame, and NaN unless the flux is positive."""
    flux = np.asarray(flux, float)
    return -2.5 * np.log10(np.where(flux > 0, flux, np.nan))


def _decimals(values: Any, places: int = 4) -> list[str]:
    return [f"{v:.{places}f}" if np.isfinite(v) else _MISSING for v in np.asarray(values, float)]


def _position(meta: Mapping[str, Any], x_key: str) -> str:
    """Return a name for a star that was given none, from its place in the first frame."""
    x, y = meta.get(x_key), meta.get(x_key.replace("x", "y"))
    return _MISSING if x is None or y is None else f"x{x:.0f} y{y:.0f}"
