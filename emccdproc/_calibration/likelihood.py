"""The expected histogram of darks, and its derivatives, for several families of detector.

With E and S the characteristic functions of an input electron and of a serial event, that of a
sample is the product of

1. ``exp(-i k offset)``, the error of the bias;
2. ``sum(w_j N_j)``, the read noise: a sum of fixed shapes with weights that are not negative;
3. ``exp(serial_cic (S - 1)) exp(flux (E - 1))``, Poisson numbers of both kinds of event;
4. ``1 + sum(h_j exp(extra_j (E - 1)))``, for shares h of hot pixels with more electrons.

Every derivative is then a product too, and one inverse FFT turns each into counts.
"""

from __future__ import annotations

import copy
import enum
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft, interpolate

from .._detector.noise import NoiseShape
from .._detector.physics import Detector
from .histogram import Binned

#: The indices of the first parameters. The weights of the noise's shapes follow, and then those of
#: hot pixels. Flux and serial CIC are fitted as EVENTS, the rate of events that both put into the
#: tail, and SERIAL_SHARE, the share of those that is serial. The likelihood has a single maximum at
#: a fixed share, whereas it can have two at a fixed amount of serial CIC.
OFFSET, NOISE, GAIN, EVENTS, SERIAL_SHARE, FIRST_WEIGHT = range(6)
#: This many serial events count as one electron in EVENTS. It is about the logarithm of the EM
#: gain, because only events born before the register has amplified by e grow nearly as large.
SERIAL_PER_ELECTRON = 6.0
#: The least read noise that is fitted, in codes. Rounding hides any less.
LEAST_NOISE = 0.12
# The upper bound of the fitted flux, in electrons per pixel per frame.
_MOST_FLUX = 8.0

# Electrons that hot pixels hold beyond the others. Any spread of rates is close to a sum of these;
# rates below the first cannot be told from a higher gain in a histogram.
_HOT_ELECTRONS = np.array([1.0, 2.0, 4.0, 7.0, 12.0])
# The sigma of the prior on the share of pixels with each of those charges. It is tight only for the
# faintest, which could otherwise mimic the dark charge. It is multiplied by 1 + flux /
# HOT_SCALE_FLUX, because uneven light acts like hot pixels.
_HOT_SCALE, HOT_SCALE_FLUX = np.array([0.0003, 0.0012, 0.003, 0.01, 0.02]), 0.03
# The same prior once a fit has shown how many hot pixels there are, in units of their share.
_FAINT_OVER_ALL = np.array([0.5, 1.0, np.inf, np.inf, np.inf])
# A weak prior on serial CIC, as a sigma. It only keeps the fit's steps finite.
_SERIAL_SCALE = 0.5
# The read noise is a sum of Gaussians, given here in units of the peak's width: wide ones for the
# wings, and a row of narrow ones ("tiles") that shape the peak itself.
_WING_WIDTHS = (1.5, 2.2, 3.3, 5.0, 7.5)
_TILE_WIDTH, _TILE_CENTRES = 0.4, np.arange(0.5, 4.6, 0.5)
# Copies of the peak further out, as a bias that jumps gives. They stay below half the gain, so that
# they cannot stand in for electrons.
_LOBE_CENTRES = np.array([3.0, 4.0, 5.0, 6.0])


class Peak(enum.IntEnum):
    """What is assumed of the read noise, from the most to the least."""

    GAUSSIAN = 0
    #: What lies below the bias then measures the wings that reach into the electrons' tail.
    SYMMETRIC = 1
    #: Only the tail then measures the gain.
    FREE = 2


def _noise_shapes(peak: Peak, gain_over_noise: float) -> list[list[tuple[float, float]]]:
    """Return the shapes whose weights are fitted, as lists of Gaussians' (centre, width)."""
    shapes = [[(0.0, 1.0)]]
    if peak != Peak.GAUSSIAN:
        shapes += [[(0.0, width)] for width in (*_WING_WIDTHS, _TILE_WIDTH)]
        pairs = [[(-centre, _TILE_WIDTH), (centre, _TILE_WIDTH)] for centre in _TILE_CENTRES]
        lobes = _LOBE_CENTRES[gain_over_noise / 2 > _LOBE_CENTRES]
        pairs += [[(-centre, 1.0), (centre, 1.0)] for centre in lobes]
        shapes += pairs if peak == Peak.SYMMETRIC else [[tile] for pair in pairs for tile in pair]
    return shapes


def _rates(x: np.ndarray) -> tuple[float, float]:
    """Return the flux and the serial CIC at these parameters."""
    events, share = x[[EVENTS, SERIAL_SHARE]].tolist()
    return events * (1 - share), events * share * SERIAL_PER_ELECTRON


@lru_cache(maxsize=4)
def _register_spline(em_gain: float, stages: int | None) -> interpolate.CubicSpline:
    """Return a spline of E and S against frequency times gain.

    It ends at the frequency where single output electrons would be resolved.
    """
    nodes = [0.0]
    while nodes[-1] < math.pi * em_gain if stages else nodes[-1] < 1e6:
        longest = 0.05 * em_gain if stages else math.inf
        nodes.append(nodes[-1] + min(0.02 * (nodes[-1] + 0.3), longest))
    spectra = Detector(1.0, 0.0, 0.0, em_gain, stages).spectra(np.array(nodes))
    return interpolate.CubicSpline(nodes, spectra, axis=1)


class HistogramModel:
    """Predicts ``data`` for detectors near ``start``, with or without ``hot`` pixels.

    ``faint_hot`` is a share of the faintest hot pixels that the prior must allow for.
    """

    def __init__(
        self,
        data: Binned,
        start: Detector,
        flux: float,
        peak: Peak,
        hot: bool,
        faint_hot: float = 0,
    ) -> None:
        self._most_prior_weight = np.append(
            1 / max(faint_hot, 1e-12), np.full(_HOT_SCALE.size - 1, np.inf)
        )
        self.data, self.peak, self.hot, self._start = data, peak, hot, start
        self._shapes = _noise_shapes(peak, start.gain / max(start.noise, 1e-9))
        self._weights = slice(FIRST_WEIGHT, FIRST_WEIGHT + len(self._shapes))
        self._hot = slice(self._weights.stop, self._weights.stop + hot * _HOT_ELECTRONS.size)
        noise = max(start.noise, LEAST_NOISE * data.code_step)

        self.lower, self.upper = np.zeros(self._hot.stop), np.full(self._hot.stop, np.inf)
        least_noise = max(0.5 * noise, LEAST_NOISE * data.code_step)
        reach = 10 * noise + data.code_step
        self.lower[:FIRST_WEIGHT] = -reach, least_noise, 0.03 * start.gain, 1e-7, 0
        self.upper[:FIRST_WEIGHT] = reach, 4 * noise, 3 * start.gain, _MOST_FLUX, 1
        events = flux + start.serial_cic / SERIAL_PER_ELECTRON + 1e-9
        self.first = np.zeros(self._hot.stop)
        self.first[: FIRST_WEIGHT + 1] = 0, noise, start.gain, events, 1 - flux / events, 1
        #: The weights already set the width of any peak but a Gaussian, and a free one's position.
        self.free = np.ones(self._hot.stop, bool)
        self.free[[NOISE, OFFSET]] = peak == Peak.GAUSSIAN, peak != Peak.FREE

        #: One over the sigma of each parameter's prior about zero; 0 if it has none.
        self.prior_weight = np.zeros(self._hot.stop)
        self.prior_weight[SERIAL_SHARE] = 0.5 + events * SERIAL_PER_ELECTRON / _SERIAL_SCALE
        if hot:
            scales = _HOT_SCALE * (1 + flux / HOT_SCALE_FLUX)
            self.prior_weight[self._hot] = np.minimum(1 / scales, self._most_prior_weight)

        narrowest = least_noise if peak == Peak.GAUSSIAN else _TILE_WIDTH * noise
        cell = data.unit / 2 ** max(math.ceil(math.log2(data.unit / (narrowest / 2))), 0)
        span = (1.5 * flux + 10 * math.sqrt(flux) + 36) * start.gain + 60 * noise
        span = max(span, 1.5 * np.ptp(data.edges))
        self._size = fft.next_fast_len(math.ceil(span / cell), real=True)
        self._cells = np.rint((data.edges - data.edges[0]) / cell).astype(int)
        self._k = k = 2 * np.pi * fft.rfftfreq(self._size, cell)
        # From a characteristic function to the counts in cells that start at the first edge.
        present = data.phases > 0
        lattice = np.exp(1j * np.outer(data.edge_shifts[present], k))
        self._window = np.einsum("p,pk->k", data.phases[present], lattice)
        self._window *= np.exp(1j * k * (data.edges[0] + cell / 2)) * np.sinc(
            k * cell / (2 * np.pi)
        )
        self._fixed_spectra = self._noise_spectra(noise)

    def _noise_spectra(self, noise: float) -> np.ndarray:
        mixtures = [tuple((1 / len(shape), *part) for part in shape) for shape in self._shapes]
        return np.array([NoiseShape(parts).spectrum(self._k * noise) for parts in mixtures])

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected counts at ``x``, and their derivatives as (bins, parameters)."""
        k, (offset, noise, gain, _, share) = self._k, x[:FIRST_WEIGHT]
        flux, serial_cic = _rates(x)
        spline = _register_spline(self._start.em_gain, self._start.stages)
        scaled = np.minimum(k * gain, spline.x[-1])
        electron, serial = spline(scaled) - 1
        electron_slope, serial_slope = spline(scaled, 1) * k * (scaled < spline.x[-1])
        events = self._window * np.exp(flux * electron + serial_cic * serial - 1j * k * offset)

        shapes = self._noise_spectra(noise) if self.free[NOISE] else self._fixed_spectra
        peak = np.einsum("j,jk->k", x[self._weights], shapes)
        extra = _HOT_ELECTRONS[: x[self._hot].size]
        hot = np.exp(np.outer(extra, electron))
        pixels = 1 + np.einsum("j,jk->k", x[self._hot], hot)
        hot_slope = np.einsum("j,jk->k", x[self._hot] * extra, hot) * electron_slope

        whole = events * peak * pixels
        rows = [
            -1j * k * whole,
            -(k**2) * noise * whole,
            whole * (flux * electron_slope + serial_cic * serial_slope) + events * peak * hot_slope,
            whole * ((1 - share) * electron + share * SERIAL_PER_ELECTRON * serial),
            whole * (SERIAL_PER_ELECTRON * serial - electron) * x[EVENTS],
            *(shapes * (events * pixels)),
            *(hot * (events * peak)),
        ]
        cells = fft.irfft(rows, self._size)[:, : self._cells[-1]]
        slopes = np.add.reduceat(cells, self._cells[:-1], axis=1).T
        return np.maximum(np.sum(slopes[:, self._weights] * x[self._weights], axis=1), 0), slopes

    def _components(self, x: np.ndarray) -> np.ndarray:
        """Return the read noise's Gaussians, as rows of weight, centre and width in adu."""
        return np.array(
            [
                (weight / len(shape), x[OFFSET] + centre * x[NOISE], width * x[NOISE])
                for weight, shape in zip(x[self._weights], self._shapes, strict=True)
                for centre, width in shape
            ]
        )

    def physical(self, x: np.ndarray) -> np.ndarray:
        """Return the offset, the rms read noise, the gain, the flux and the serial CIC at ``x``."""
        weights, centres, widths = self._components(x).T
        mean = np.average(centres, weights=weights)
        variance = np.average((centres - mean) ** 2 + widths**2, weights=weights)
        return np.array([mean, math.sqrt(variance), x[GAIN], *_rates(x)])

    def detector(self, x: np.ndarray) -> Detector:
        """Return the detector at these parameters."""
        _, noise, gain, _, serial_cic = self.physical(x).tolist()
        shape = NoiseShape.standardised(self._components(x))
        return replace(
            self._start, gain=gain, noise=noise, serial_cic=serial_cic, noise_shape=shape
        )

    def hot_share(self, x: np.ndarray) -> float:
        """Return the share of the samples that come from hot pixels."""
        return float(x[self._hot].sum() / (1 + x[self._hot].sum()))

    def with_faint_hot_pixels_like(self, x: np.ndarray) -> HistogramModel:
        """Return a copy whose prior limits faint hot pixels by the share of hot ones at ``x``."""
        tighter = copy.copy(self)
        tighter.prior_weight = self.prior_weight.copy()
        scales = _FAINT_OVER_ALL * (self.hot_share(x) + 0.1 * _HOT_SCALE[0])
        tighter.prior_weight[self._hot] = np.clip(
            1 / scales, self.prior_weight[self._hot], self._most_prior_weight
        )
        return tighter

    def parts(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the expected counts: in all, and for empty, serial, electron and hot samples."""
        flux, serial_cic = _rates(x)
        even, unlit, empty = np.tile(x * (np.arange(x.size) < self._hot.start), (3, 1))
        unlit[[EVENTS, SERIAL_SHARE]], empty[EVENTS] = (serial_cic / SERIAL_PER_ELECTRON, 1), 0
        total, even, unlit, empty = (self.predict(p)[0] for p in (x, even, unlit, empty))
        unlit, empty = unlit * math.exp(-flux), empty * math.exp(-flux - serial_cic)
        return {
            "fit": total,
            "empty": empty,
            "serial": np.maximum(unlit - empty, 0),
            "electrons": np.maximum(even - unlit, 0),
            "hot": np.maximum(total - even, 0),
        }
