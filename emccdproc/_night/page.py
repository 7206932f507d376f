"""The night's page: one HTML file that holds the log, the warnings and the figures."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from .._version import __version__
from .log import start_of, summary_of
from .runs import Run, window_of
from .store import LOG

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 80rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { border-top: 1px solid #ccc; padding-top: 1rem; margin: 1.5rem 0 .3rem; font-size: 1.2rem }
p, ul { margin: .4rem 0 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: .85rem; white-space: nowrap }
th, td { text-align: left; padding: .25rem .6rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; vertical-align: top }
.status { padding: .05rem .5rem; border-radius: .3rem; background: #e8e8e8; white-space: nowrap;
          font-size: .9rem; font-weight: normal }
.ok { background: #d7efd9 }
.aborted, .warnings { background: #fdf0cd }
.failed, .no-darks, .errors { background: #fadad7 }
.warnings, .errors { padding: .5rem .8rem .5rem 1.8rem; border-radius: .3rem }
.detail { color: #555 }
"""
_HEADINGS = (
    *("Run", "Object", "Kind", "Filter", "Start (UTC)", "Frames", "Exposure (s)", "Gain"),
    *("Window", "Status", "Warnings"),
)


def write_page(runs: list[Run], meta: dict[str, Any], output: Path, path: Path) -> None:
    """Write the page. All text is escaped, and the page runs no script and loads nothing."""
    title = escape(f"The night in {Path(meta['folder']).name}")
    counts = Counter(run.status for run in runs)
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    skipped = [f"{name}: {reason}" for name, reason in meta["skipped"].items()]
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f"<p>Runs: {tally}. Files skipped: {len(skipped)}. The full log is {_link(LOG)}.</p>",
        _list(meta["warnings"], "warnings"),
        '<div class="scroll"><table><tr>',
        *(f"<th>{heading}</th>" for heading in _HEADINGS),
        "</tr>",
        *map(_row, runs),
        "</table></div>",
        *(_section(run, output) for run in sorted(runs, key=lambda run: run.kind != "light")),
        "<h2>Skipped files</h2>" + _list(skipped, "detail") if skipped else "",
        "<h2>Results that are out of date</h2><p>Earlier calls wrote these files, which no run "
        "now gives.</p>" + _list(meta["outdated"], "detail")
        if meta["outdated"]
        else "",
        f'<p class="detail">Made by emccdproc {escape(__version__)}.</p></body></html>\n',
    ]
    path.write_bytes("\n".join(filter(None, parts)).encode("ascii", "xmlcharrefreplace"))


def _row(run: Run) -> str:
    first, settings = run.first, run.first.settings
    exposure, gain = (
        "" if v is None else f"{v:g}" for v in (settings.exposure, settings.gain_setting)
    )
    start = start_of(run).replace("T", " ")
    texts = first.object, run.kind, first.stated("filter"), start, run.n_frames, exposure, gain
    cells = [
        f'<a href="#{escape(run.name)}">{escape(run.name)}</a>',
        *(escape(str(text)) for text in (*texts, window_of(first))),
        _status(run),
        str(len(run.notes) or ""),
    ]
    return "<tr>" + "".join(f"<td>{cell}</td>" for cell in cells) + "</tr>"


def _section(run: Run, output: Path) -> str:
    results = [name for name in (run.image, *run.curves, run.model) if name]
    heading = f"{run.first.object} ({run.name})" if run.kind == "light" else run.name
    reasons = [r for r in run.reasons if not any(r in error for error in run.errors)]
    parts = [
        f'<h2 id="{escape(run.name)}">{escape(heading)} {_status(run)}</h2>',
        f'<p class="detail">{escape(summary_of(run))}. {escape(" ".join(reasons))}</p>',
        f"<p>Results: {', '.join(map(_link, results))}</p>" if results else "",
        _list(run.errors, "errors"),
        _list((note.text for note in run.notes), "warnings"),
    ]
    for name in run.figures:
        data = base64.b64encode((output / name).read_bytes()).decode()
        parts.append(f'<img alt="{escape(name)}" src="data:image/png;base64,{data}">')
    return "\n".join(filter(None, parts))


def _status(run: Run) -> str:
    return f'<span class="status {run.status.replace(" ", "-")}">{run.status}</span>'


def _link(name: str) -> str:
    return f'<a href="{escape(name)}">{escape(name)}</a>'


def _list(texts: Iterable[str], style: str) -> str:
    items = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return f'<ul class="{style}">{items}</ul>' if items else ""
