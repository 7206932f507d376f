"""A bounded sample of single frames' fluxes from all parts of a run, to measure scintillation."""

from __future__ import annotations

import numpy as np

from .catalogue import Catalogue
from .flags import LightCurveFlag
from .measure import FrameFluxes

#: The sample consists of pieces of this many consecutive frames, and of at most this many pieces.
#: That gives the variance to 2 %.
_PIECE, _MOST_PIECES = 1024, 16
#: This many of the brightest stars are kept. They show scintillation best, and are enough to reveal
#: any that vary.
_MOST_STARS = 6
_UNSOUND = (
    LightCurveFlag.SATURATED
    | LightCurveFlag.EDGE
    | LightCurveFlag.BAD_SKY
    | LightCurveFlag.COSMIC_RAY
)


class FrameSample:
    """Holds fluxes of the target, and of the brightest of the comparisons and the check star."""

    def __init__(self, catalogue: Catalogue) -> None:
        wanted = catalogue.stars[: catalogue.n_wanted]
        ranked = sorted(range(1, len(wanted)), key=lambda k: (wanted[k].saturated, -wanted[k].flux))
        self._stars = [0, *ranked[:_MOST_STARS]]
        self._pieces: dict[int, np.ndarray] = {}
        #: Only pieces whose number is a multiple of the stride are kept.
        self._stride, self._n_frames = 1, 0

    def add(self, start: int, fluxes: FrameFluxes, placed: np.ndarray) -> None:
        """Take in the next frames, of which only those that are ``placed`` can be used."""
        sound = fluxes.usable & placed[:, None] & (fluxes.flags & np.uint8(_UNSOUND) == 0)
        values = np.where(sound, [fluxes.flux, fluxes.expected, fluxes.variance], np.nan)
        values = values[:, :, self._stars].transpose(0, 2, 1)
        self._n_frames = start + len(placed)
        pieces, places = np.divmod(np.arange(start, self._n_frames), _PIECE)
        for piece in range(pieces[0], pieces[-1] + 1):
            if piece % self._stride == 0:
                if piece not in self._pieces:
                    self._pieces[piece] = np.full((*values.shape[:2], _PIECE), np.nan, np.float32)
                self._pieces[piece][..., places[pieces == piece]] = values[..., pieces == piece]
        while len(self._pieces) > _MOST_PIECES:
            self._stride *= 2
            self._pieces = {k: v for k, v in self._pieces.items() if k % self._stride == 0}

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the frames' numbers; and flux, expected flux and variance by star and frame."""
        frames = np.concatenate([piece * _PIECE + np.arange(_PIECE) for piece in self._pieces])
        values = np.concatenate(list(self._pieces.values()), axis=-1)
        return frames[frames < self._n_frames], values[..., frames < self._n_frames]
