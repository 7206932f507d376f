"""The steps of a night: a model for each set of darks, then flats, images and light curves.

Each calls the tasks as the single command does, so that the results are the same.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._calibration.darks import calibrate_gain
from .._calibration.known import parse_gains
from .._counting.count import count_photons
from .._counting.master_dark import best_dark
from .._detector.model import EMGainModel
from .._errors import AlignmentWarning, InputError, NoStarsError
from .._flat.master import master_flat
from .._photometry.curve import light_curve
from .._photometry.output import write_light_curve
from .._pipeline import Progress
from .._preprocess.options import Options as FrameOptions
from .._results import read_result, write_result
from .._threads import thread_count
from .._version import __version__
from .figures import draw
from .matching import has_exposure_of
from .notes import Note, cause_of, collected
from .runs import Frames, Run
from .store import Product, Store, digest
from .targets import Star, star_arguments


@dataclass(frozen=True)
class Options:
    """The arguments of `reduce_night`, by the steps whose results they change."""

    calibration: dict[str, Any]
    #: For every task but the calibration.
    shared: dict[str, Any]
    curve: dict[str, Any]
    threads: int | None
    client: Any

    def __post_init__(self) -> None:
        """Refuse, before any work, values that would make every run fail."""
        thread_count(self.threads)
        parse_gains(**self.calibration)
        FrameOptions.among(self.shared)


@dataclass(frozen=True)
class _Kind:
    """A kind of result: how its file's name ends, and how it is written and read."""

    name: str
    suffix: str
    write: Callable[[Any, Path], object]
    read: Callable[[Path], Any] = read_result


_MODEL = _Kind("model", ".fits", EMGainModel.write, EMGainModel.read)
_FLAT = _Kind("flat", ".fits", write_result)
_IMAGE = _Kind("image", ".fits", write_result)
_CURVE = _Kind("curve", ".ecsv", write_light_curve)


class Steps:
    """Reduces runs, taking each step at most once, and not at all if its result is up to date."""

    def __init__(
        self,
        runs: list[Run],
        stars: list[Star],
        store: Store,
        options: Options,
        progress: Progress | None,
    ) -> None:
        self._stars, self._store, self._options = stars, store, options
        self._products: dict[str, Product] = {}
        self._darks: dict[tuple[Frames, str], tuple[Any, list[Note]]] = {}
        #: How many results this call has made.
        self.n_made = 0
        self._progress, self._frames_done = progress, 0
        self._frames_in_all = sum(
            run.n_frames * (1 + len(self._targets(run))) for run in runs if run.status == "planned"
        )

    def reduce(self, run: Run) -> None:
        """Make a run's results, and set its status. The runs that it needs must be done."""
        if run.kind == "light":
            products = self._science(run)
        elif run.kind == "flat":
            assert run.flat is not None
            products = [self._flat(run.flat)]
            run.image = products[0].file
        else:
            assert run.darks is not None
            products = [self._model(run.darks)]
        assert run.darks is not None
        run.model = self._model(run.darks).file
        run.figures = [product.figure for product in products if product.figure]
        run.notes = list(dict.fromkeys(run.notes + [n for p in products for n in p.notes]))
        run.errors = list(dict.fromkeys(product.error for product in products if product.error))
        run.status = "failed" if run.errors else "aborted" if run.aborted else "ok"

    def _targets(self, run: Run) -> list[Star]:
        own = (star for star in self._stars if run.kind == "light" and star.is_in(run.first))
        return [star for star in own if star.role == "target"]

    def _model(self, darks: Frames) -> Product:
        shared, options = self._options.shared, dict(self._options.calibration)
        options |= {"region": shared["trim"], "overscan": shared["overscan"]}
        options |= {"drift": shared["drift"]}

        def make(progress: Progress, notes: list[Note]) -> EMGainModel:
            settings, known = darks.first.settings, dict(options)
            unmultiplied = settings.port == "conventional" or known["nominal_gain"] == 1
            if unmultiplied and known["conversion_gain"] is None and settings.conversion_gain:
                known["conversion_gain"] = settings.conversion_gain
                notes.append(
                    Note(
                        f"The header's conversion gain of {settings.conversion_gain:g} electrons "
                        "per adu is used, and all fluxes scale with it. If you have measured it, "
                        "give --conversion-gain."
                    )
                )
            return calibrate_gain(
                darks.series, **known, threads=self._options.threads, progress=progress
            )

        return self._step(darks, _MODEL, _described(options), make)

    def _flat(self, flats: Frames) -> Product:
        darks = flats.runs[0].darks
        assert darks is not None

        def make(progress: Progress, notes: list[Note]) -> Any:
            model = self._read_model(darks)
            dark = self._dark(darks, "analogue", notes) if has_exposure_of(darks, flats) else None
            return master_flat(flats.series, model, dark=dark, **self._shared(progress))

        inputs = self._model(darks).inputs, _described(self._options.shared)
        return self._step(flats, _FLAT, inputs, make)

    def _science(self, run: Run) -> list[Product]:
        """Make a target's image and light curves, and return their products."""
        frames, darks = Frames([run]), run.darks
        assert darks is not None
        flat = self._flat(run.flat) if run.flat else None
        if flat and flat.error:
            run.notes.append(Note(f"No flat is applied, as {run.flat} failed: {flat.error}"))
            flat = run.flat = None
        for name, used in (("darks", darks), ("flats", run.flat)):
            if used and any(other.notes for other in used.runs):
                run.reasons.append(f"See also the warnings on the {name}.")
        inputs = self._model(darks).inputs, flat and flat.inputs, _described(self._options.shared)

        def arguments(strategy: str, progress: Progress, notes: list[Note]) -> dict[str, Any]:
            return self._shared(progress) | {
                "frames": frames.series,
                "model": self._read_model(darks),
                "dark": self._dark(darks, strategy, notes),
                "flat": flat and _FLAT.read(self._store.folder / flat.file),
            }

        def image(progress: Progress, notes: list[Note]) -> Any:
            given = arguments("optimal", progress, notes)
            try:
                return count_photons(**given, align="stars")
            except NoStarsError:
                notes.append(
                    Note(
                        "The image is not aligned, as no star can be followed in the frames. If "
                        "the field moved, its light is smeared.",
                        AlignmentWarning.__name__,
                    )
                )
                return count_photons(**given)

        others = [s for s in self._stars if s.is_in(run.first) and s.role != "target"]

        def curve(target: Star, progress: Progress, notes: list[Note]) -> Any:
            given = arguments("analogue", progress, notes) | star_arguments(others)
            result = light_curve(**given, target=target.position, **self._options.curve)
            result.meta.setdefault("object", run.first.object)
            return result

        products = [self._step(frames, _IMAGE, inputs, image)]
        for number, target in enumerate(self._targets(run), 1):
            kind = replace(_CURVE, name=f"curve{number}") if number > 1 else _CURVE
            own = inputs, target, others, _described(self._options.curve)
            products.append(self._step(frames, kind, own, partial(curve, target)))
        run.image, *run.curves = (product.file for product in products)
        return products

    def _shared(self, progress: Progress) -> dict[str, Any]:
        options = self._options
        running = {"threads": options.threads, "client": options.client, "progress": progress}
        return options.shared | running

    def _read_model(self, darks: Frames) -> EMGainModel:
        product = self._model(darks)
        if product.error:
            raise InputError(f"The darks {darks} give no model: {product.error}")
        return EMGainModel.read(self._store.folder / product.file)

    def _dark(self, darks: Frames, strategy: str, notes: list[Note]) -> Any:
        """Return the dark to subtract, and note its warnings."""
        if (darks, strategy) not in self._darks:
            own: list[Note] = []
            options = self._options.shared | {"threads": self._options.threads}
            with collected(own):
                dark = best_dark(darks.series, self._read_model(darks), strategy, **options)
            own = [note._replace(text=f"In the darks: {note.text}") for note in own]
            self._darks[darks, strategy] = dark, own
        dark, own = self._darks[darks, strategy]
        notes += own
        return dark

    def _step(
        self,
        frames: Frames,
        kind: _Kind,
        inputs: object,
        make: Callable[[Progress, list[Note]], Any],
    ) -> Product:
        """Return a step's product: this call's, an earlier call's, or a new one from ``make``."""
        name, store = f"{frames.runs[0].name}_{kind.name}", self._store
        if name in self._products:
            return self._products[name]
        product = Product("")
        try:
            product.inputs = digest(__version__, _state_of(frames), inputs)
            if finished := store.finished(name, product.inputs):
                product, result = finished, None
            else:
                store.begin(name)
                with collected(product.notes):
                    result = make(self._progress_within(frames), product.notes)
                    product.file = store.write(name + kind.suffix, partial(kind.write, result))
                store.finish(name, product)
                self.n_made += 1
        except Exception as error:  # whatever stops one run, the others are still reduced
            product.error = cause_of(error)
        else:
            if result is not None or not store.is_own(product.figure):
                product = self._with_figure(name, kind, product, result)
        self._products[name] = product
        self._frames_done += frames.n_frames
        if self._progress is not None:
            self._progress(self._frames_done, self._frames_in_all)
        return product

    def _with_figure(self, name: str, kind: _Kind, product: Product, result: Any) -> Product:
        """Draw a result. A figure that fails costs only a warning, and is tried again next time."""
        try:
            with collected([]):
                result = kind.read(self._store.folder / product.file) if result is None else result
                product.figure = self._store.write(f"{name}.png", partial(draw, result))
            self._store.finish(name, product)
        except Exception as error:
            note = Note(f"{product.file} could not be drawn: {cause_of(error)}")
            return replace(product, figure="", notes=[*product.notes, note])
        return product

    def _progress_within(self, frames: Frames) -> Progress:
        """Return a task's ``progress``, which counts the night's frames and never goes back."""
        before, furthest = self._frames_done, 0

        def report(done: int, total: int | None) -> None:
            nonlocal furthest
            furthest = min(max(furthest, done), frames.n_frames)
            if self._progress is not None:
                self._progress(before + furthest, self._frames_in_all)

        return report


def _state_of(frames: Frames) -> list[object]:
    """Return what changes if any of the files does, or if their headers are read otherwise."""
    return [
        (file.name, file.choices, file.start, file.settings, status.st_size, status.st_mtime_ns)
        for file in frames.files
        for status in map(os.stat, file.parts)
    ]


def _described(options: dict[str, Any]) -> list[object]:
    """Return the options in a form whose ``repr`` is complete, with arrays as digests."""

    def whole(value: Any) -> object:
        if hasattr(value, "__array__"):
            return value.shape, str(getattr(value, "unit", "")), digest(np.array(value).tobytes())
        return value

    return [(name, whole(value)) for name, value in sorted(options.items())]
