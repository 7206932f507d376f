"""The vertical shift speed that a header states, and whether its smear matters."""

from typing import Any

from .units import split_number

_CARDS = (
    *("VSHIFT", "VSSPEED", "VS_SPEED", "VERTSPD"),
    "PI Camera ReadoutControl VerticalShiftRate",
)
# Cameras take between these numbers of microseconds to shift a row. Headers give the time in
# microseconds or in seconds, and their comments name the wrong unit too often to be trusted.
_FASTEST, _SLOWEST = 0.05, 100.0
# Smear is pointed out from this share of the light. It is then above the precision of most fluxes.
_LEAST_SMEAR = 0.002
# With a row time above this share of the exposure, the frames are bias frames and hold no light.
_MOST_SHARE = 0.1


def stated_row_time(header: Any) -> tuple[str, float] | None:
    """Return the card with the shift speed, and the seconds to shift by one binned row."""
    for card in _CARDS:
        if (number := split_number(header.get(card))[0]) is not None:
            microseconds = number if number >= _FASTEST else 1e6 * number
            if _FASTEST <= microseconds <= _SLOWEST:
                return card, 1e-6 * microseconds * (split_number(header.get("VBIN"))[0] or 1)
    return None


def smear_hint(header: Any, exposure: float | None, n_rows: int) -> str | None:
    """Return a line of advice if such frames have significant frame-transfer smear."""
    stated = stated_row_time(header)
    if stated is None or not exposure:
        return None
    card, row_time = stated
    share = row_time / exposure
    if n_rows * share < _LEAST_SMEAR or share > _MOST_SHARE:
        return None
    return (
        f"by {card}, frame transfer spreads {n_rows * share:.1%} of a star's light along its "
        f"column; remove it with --row-time {row_time:.3g} (row_time)"
    )
