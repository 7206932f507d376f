"""Choosing the darks and the flat of each run, and saying why."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

from .._io.settings import MODE
from .._io.traits import OF_DARKS, OF_FLATS, select
from .names import kind_in, printable, stem_of
from .notes import Note
from .runs import Frames, Run, alike, difference, same_exposure, window_of
from .survey import File

# Darks suit frames whose exposure agrees to this share, as in `check_darks`.
_DARK_EXPOSURE = 0.01
# A message names at most so many of the darks or flats that do not fit.
_MOST_NAMED = 4
# The traits that place a frame on the detector, by their names in messages.
_PLACE = {"window position": "window", "binning": "binning"}
_MOVE_AWAY = "Move those that do not belong to it out of the folder."


def match(runs: list[Run]) -> None:
    """Give each flat and each target's run its darks, and each target's run its flat."""
    darks = _pooled([r for r in runs if r.kind in ("dark", "bias")], OF_DARKS, _states_mode)
    flats = _pooled(
        [r for r in runs if r.kind == "flat"],
        (*OF_DARKS, *OF_FLATS),
        lambda file: bool(file.stated("filter")),
    )
    for run in runs:
        if run.kind != "light":
            run.reasons.append(f"It is a {run.kind} run by {run.first.evidence}.")
        named = kind_in(run.first.object) or kind_in(stem_of(run.first.name))
        if named and run.kind == "light" and run.first.evidence:
            run.notes.append(
                Note(
                    f"Its name suggests a {named} run, but it has {run.first.evidence}, which "
                    "prevails. If the name is right, correct that card."
                )
            )
    for flat in flats:
        _give_darks(flat, darks)
        for run in flat.runs:
            run.flat = flat
    for run in runs:
        if run.kind == "light":
            _give_darks(Frames([run]), darks)
            if run.darks:
                _give_flat(run, flats)
    used = {run.darks for run in runs}
    for group in darks:
        for run in group.runs:
            run.darks, run.status = group, "planned" if group in used else "unused"


def has_exposure_of(darks: Frames, frames: Frames) -> bool:
    """Return whether the darks were exposed as long as the frames, as far as the headers tell."""
    theirs, ours = darks.exposure, frames.exposure
    if ours is None and any(file.settings.exposure for file in frames.files):
        return False  # flats of several exposures
    if theirs is None and darks.first.kind == "bias":
        return ours is None
    return theirs is None or ours is None or same_exposure(theirs, ours, _DARK_EXPOSURE)


def _states_mode(file: File) -> bool:
    """Return whether a file's header states both its gain and its exposure."""
    settings = file.settings
    gain_known = settings.gain_setting is not None or settings.port == "conventional"
    return gain_known and (settings.exposure is not None or file.kind == "bias")


def _pooled(
    runs: list[Run], traits: Collection[str], is_stated: Callable[[File], bool]
) -> list[Frames]:
    """Return the runs in groups of like settings. A run whose header says too little is alone."""
    groups: list[Frames] = []
    for run in runs:
        group = next((g for g in groups if alike(g.first, run.first, traits)), None)
        if group is not None and is_stated(run.first):
            group.runs.append(run)
        else:
            groups.append(Frames([run]))
    return groups


def _give_darks(frames: Frames, darks: list[Frames]) -> None:
    """Choose the darks for a run or a set of flats, and record the reason."""
    ours, is_flat = frames.first, frames.first.kind == "flat"
    faults = {group: difference(group.first, ours, OF_DARKS) for group in darks}
    in_mode = [group for group in darks if not faults[group]]
    fitting = [group for group in in_mode if has_exposure_of(group, frames)]
    faults |= {g: f"an exposure of {_exposure(g)}, not {_exposure(frames)}" for g in in_mode}
    notes: list[Note] = []
    if ambiguity := _undecided(fitting, ours, _dark_facts):
        chosen, reason = None, f"No darks are used. {ambiguity}"
    elif fitting:
        chosen = _best(fitting, ours, "darks", notes, _dark_facts)
        reason = f"The darks {chosen} have the same {_shared(chosen.first, ours, _dark_facts)}."
    elif is_flat and in_mode:
        wanted = ours.settings.exposure or 0
        nearest = min(in_mode, key=lambda group: abs((group.exposure or 0) - wanted))
        chosen = _best([nearest], ours, "darks", notes, _mode_facts)
        reason = f"The darks {chosen} have the same {_shared(chosen.first, ours, _mode_facts)}."
        notes.append(
            Note(
                f"The darks {chosen} have {faults[chosen]}. They give the flats' model, but only "
                "their mean dark charge is subtracted. That matters if the flats are faint; take "
                "darks of their exposure then."
            )
        )
    else:
        chosen, reason = None, f"No darks fit. {_unfit(faults, ours, 'darks')}"
    advice = _MOVE_AWAY if ambiguity else "Add darks with this run's settings."
    for run in frames.runs:
        run.darks = chosen
        run.reasons.append(reason)
        run.notes += notes
        if chosen is None:
            run.status = "no darks"
            run.errors.append(f"{reason} {advice}")


def _give_flat(run: Run, flats: list[Frames]) -> None:
    """Choose the flats for a target's run, and record the reason."""
    ours = run.first
    faults = {
        flat: difference(flat.first, ours, OF_FLATS, mode=False)
        or ("" if flat.runs[0].darks else "no darks of its own mode")
        for flat in flats
    }
    fitting = [flat for flat in flats if not faults[flat]]
    if ambiguity := _undecided(fitting, ours, _flat_facts):
        run.reasons.append(f"No flat is applied. {ambiguity}")
        run.notes.append(Note(f"{run.reasons[-1]} {_MOVE_AWAY}"))
        return
    if fitting:
        run.flat = _best(fitting, ours, "flats", run.notes, _flat_facts)
        run.reasons.append(
            f"The flats {run.flat} have the same {_shared(run.flat.first, ours, _flat_facts)}."
        )
        return
    run.reasons.append(f"No flat is applied. {_unfit(faults, ours, 'flats')}")
    if flats:
        run.notes.append(Note(f"{run.reasons[-1]} Add flats with this run's filter and window."))


_Facts = Callable[[File], dict[str, str]]


def _undecided(groups: list[Frames], ours: File, facts: _Facts) -> str:
    """Return a message if the run's header cannot decide between these groups, or else ""."""
    stated, own = [facts(group.first) for group in groups], facts(ours)
    if any(theirs.keys() == own.keys() for theirs in stated):
        return ""
    for name in sorted({name for theirs in stated for name in theirs} - own.keys()):
        if len({theirs[name] for theirs in stated if name in theirs}) > 1:
            names = ", ".join(map(str, groups))
            return f"The header gives no {name}, so it cannot decide between {names}."
    return ""


def _best(groups: list[Frames], ours: File, what: str, notes: list[Note], facts: _Facts) -> Frames:
    """Return the group whose headers confirm most of the run's settings, and note any doubts."""

    def unconfirmed(group: Frames) -> list[str]:
        return sorted({*facts(group.first), *facts(ours)} - _compared(group.first, ours, facts))

    def doubt(group: Frames) -> tuple[int, bool, bool]:
        other_mode = bool(difference(group.first, ours, OF_DARKS))
        return len(unconfirmed(group)), other_mode, group.first.kind == "bias"

    def distance(group: Frames) -> float:
        theirs = group.first.start
        return math.inf if theirs is None or ours.start is None else abs(theirs - ours.start)

    chosen = min(groups, key=lambda group: (doubt(group), distance(group)))
    if unknown := unconfirmed(chosen):
        notes.append(
            Note(
                f"The headers do not show that the {what} {chosen} have this run's "
                f"{' and '.join(unknown)}, as no card states it on both sides. Check that they do."
            )
        )
    if rivals := [str(g) for g in groups if g is not chosen and doubt(g) == doubt(chosen)]:
        rule = "nearest in time" if math.isfinite(distance(chosen)) else "first"
        notes.append(
            Note(
                f"By the headers, {', '.join(rivals)} would fit as well as the {what} {chosen}, "
                f"which are used as the {rule}. If that is wrong, move them out of the folder."
            )
        )
    return chosen


def _place_facts(file: File) -> dict[str, str]:
    stated = {name: file.stated(trait) for name, trait in _PLACE.items()}
    return {"window": window_of(file)} | {name: text for name, text in stated.items() if text}


def _mode_facts(file: File) -> dict[str, str]:
    mode = file.settings.mode.items()
    stated = {MODE[k][0]: printable(v) if isinstance(v, str) else f"{v:g}" for k, v in mode}
    return stated | ({"GAIN": gain} if (gain := file.stated("gain")) else {}) | _place_facts(file)


def _dark_facts(file: File) -> dict[str, str]:
    exposure = file.settings.exposure
    return _mode_facts(file) | ({"exposure": f"{exposure:g} s"} if exposure else {})


def _flat_facts(file: File) -> dict[str, str]:
    return ({"filter": band} if (band := file.stated("filter")) else {}) | _place_facts(file)


def _compared(theirs: File, ours: File, facts: _Facts) -> set[str]:
    """Return the names of the settings that both files state, in cards that can be compared."""
    names = facts(theirs).keys() & facts(ours).keys()
    for name, trait in _PLACE.items():
        one, other = ({t.fact for t in select(f.settings.traits, trait)} for f in (theirs, ours))
        if not one & other:
            names.discard(name)
    return names


def _shared(theirs: File, ours: File, facts: _Facts) -> str:
    """Return the settings that both files state, as text."""
    names = _compared(theirs, ours, facts)
    return ", ".join(f"{name} ({text})" for name, text in facts(ours).items() if name in names)


def _exposure(frames: Frames) -> str:
    if frames.exposure:
        return f"{frames.exposure:g} s"
    stated = [seconds for file in frames.files if (seconds := file.settings.exposure)]
    return f"{min(stated):g} to {max(stated):g} s" if stated else "0 s"


def _unfit(faults: dict[Frames, str], ours: File, what: str) -> str:
    """Return why the darks or flats do not fit, beginning with those that come closest."""
    if not faults:
        return f"The folder holds no {what}."
    same_size = [group for group in faults if group.first.shape == ours.shape]
    if not same_size:
        return f"The folder holds no {what} with a window of {window_of(ours)} pixels."
    order = sorted(same_size, key=lambda group: bool(difference(group.first, ours, ())))
    named = "; ".join(f"{group} has {faults[group]}" for group in order[:_MOST_NAMED])
    others = len(order) - _MOST_NAMED
    return f"{named}; {others} more differ too." if others > 0 else f"{named}."
