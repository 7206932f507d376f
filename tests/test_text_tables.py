"""Tables as people and spreadsheets save them: times, non-linearity and labels."""

import numpy as np
import pytest
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

import emccdproc as em

from .helpers import CAMERA, gamma_frames

CUBE, START = np.zeros((12, 2, 2), "u2"), Time("2024-03-01T04:00:00")
SECONDS = 0.25 + 0.5 * np.arange(12)
CLOCKS = [f"04:00:{s:05.2f}" for s in SECONDS]
MJD, UNIX = START.mjd + SECONDS / 86400, START.unix + SECONDS
TABLE = em.NonLinearity([10, 1000, 20000, 50000], [1, 1.002, 1.035, 1.11])


def lines(heading, row, values):
    return "\n".join([heading, *(row.format(i=i, v=v) for i, v in enumerate(values))])


def times_of(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    return em.frame_times(em.FrameSeries(CUBE, times=tmp_path / "t.csv", start=None, exposure=0.5))


@pytest.mark.parametrize(
    "text",
    [
        lines("frame,exptime,mjd", "{i},0.5,{v:.10f}", MJD),
        lines("Time series of a star\n\nframe  Time (MJD)", "{i}  {v:.10f}", MJD),
        lines("# time_start", "{v:.18e}", UNIX - 0.25),
        lines("# made by a GPS card\n# frame time_end", "{i} {v:.2f}", UNIX + 0.25),
        lines("frame,time_ms", "{i},{v:.0f}", 1000 * UNIX),
        "\n".join(["MJD (TAI),MJD (UTC)", *(f"{v + 37 / 86400:.11f},{v:.10f}" for v in MJD)]),
        lines("date,time", "2024-03-01,{v}", CLOCKS),
        lines("Night 1,,\n,,\nUT;Date;", "{v};01.03.2024;", CLOCKS).replace(".25", ",25"),
        lines("date time", "2024-03-01 {v}", CLOCKS),
        lines("frame time", "{i} 2024-03-01 {v}", CLOCKS),
        lines("", "2024/3/1 {v} AM", CLOCKS),
        lines("", "2024-03-01,{v}", CLOCKS),
        lines("", "2024-03-01 {v}", CLOCKS).replace(".", ","),
        lines("elapsed,jd,time", "{i},2460370.67,2024-03-01T{v}Z", CLOCKS),
    ],
)
def test_dates(tmp_path, text):
    np.testing.assert_allclose((times_of(tmp_path, text)["time"] - START).sec, SECONDS, atol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        lines("# time_ms", "{v:.18e}", 1000 * SECONDS),
        lines("# time in ms", "{v:.0f}", 1000 * SECONDS),
        lines("Time (s)", "{v}", SECONDS),
        lines("Time (s)", "{v}", SECONDS).replace(".", ","),
        lines("time [min]", "{v:.9f}", SECONDS / 60),
        lines("frame,time\n,ms", "{i},{v:.0f}", 1000 * SECONDS),
        lines("# frame time\n# - min", "{i} {v:.9f}", SECONDS / 60),
        lines("frame,time\n#,min", "{i},{v:.9f}", SECONDS / 60),
        lines("date\telapsed", "01.03.2024\t{v:.3f}", SECONDS),
        lines("# the times that the camera gave", "{v}", SECONDS).replace(".", ","),
    ],
)
def test_seconds(tmp_path, text):
    np.testing.assert_allclose(times_of(tmp_path, text)["elapsed"].value, SECONDS, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines("", "{i},{v:.0f}", 1000 * UNIX), "one number or two columns"),
        (lines("", "{i},{v:.2f}", UNIX), "no column headed time"),
        (lines("frame,bjd", "{i},{v:.10f}", MJD), "Its columns are frame, bjd"),
        (lines("mjd", "{v:.2f}", MJD), "line 3, repeats .* rounded to 864 s"),
        (lines("time", "{v:.2E}", UNIX), "rounded to 1e\\+07 s"),
        (lines("n,time", "{i},{v}", SECONDS).replace("1.25", ""), "line 4 .* time is empty"),
        (lines("time", "{v}", SECONDS).replace("0.25", "oops"), "line 2 .* 'oops'"),
        (lines("time", "{v}", SECONDS).replace("1.25", "0.5"), "line 4 .* must rise"),
        (lines("time", "01/03/2024 {v}", CLOCKS), "day cannot be told from the month"),
        (lines("time", "2024-03-01 04:00", CLOCKS), "with its seconds"),
        (lines("time", "{v}", CLOCKS), "date in a column of its own"),
        (lines("time (TAI)", "2024-03-01T{v}", CLOCKS), "in UTC, not TAI"),
        (lines("time (frames)", "{i}", CLOCKS), "no unit of time"),
        ("time\n", "no rows"),
        ("", "no table"),
    ],
)
def test_bad_times(tmp_path, text, message):
    with pytest.raises(em.EMCCDError, match=message):
        times_of(tmp_path, text)


@pytest.mark.parametrize("heading", ["MJD (TAI)", "MJD [TDB]", "MJD (heliocentric)"])
def test_julian_dates_of_another_scale_are_not_taken_for_utc(tmp_path, heading):
    with pytest.raises(em.EMCCDError, match="must be in UTC"):
        times_of(tmp_path, lines(heading, "{v:.10f}", MJD))


def test_a_mark_that_may_set_off_thousands_is_warned_of(tmp_path):
    with pytest.warns(em.EMCCDWarning, match="1,250 is read as 1.25"):
        times_of(tmp_path, lines("n,time", '{i},"{v:,.0f}"', 1000 + 1000 * SECONDS))


@pytest.mark.parametrize(("heading", "middle"), [("Start time (UTC)", 0.25), ("End_UTC", -0.25)])
def test_a_heading_may_name_the_moment_first(tmp_path, heading, middle):
    path = tmp_path / "log.csv"
    path.write_text(f"Frame,{heading}\n0,2024-03-01 04:00:00.000\n1,2024-03-01 04:00:01.000\n")
    times = em.frame_times(em.FrameSeries(np.zeros((2, 8, 8)), times=path, exposure=0.5))["time"]
    assert (times[0] - Time("2024-03-01T04:00:00")).sec == pytest.approx(middle, abs=1e-5)


@pytest.mark.parametrize(
    ("heading", "middle"), [("time_start (MJD)", 0.25), ("End time [MJD]", -0.25), ("t (MJD)", 0)]
)
def test_a_unit_of_days_does_not_hide_the_moment(tmp_path, heading, middle):
    path = tmp_path / "log.csv"
    path.write_text(f"Frame,{heading}\n0,60370.0000000000\n1,60370.0000115741\n")
    times = em.frame_times(em.FrameSeries(np.zeros((2, 8, 8)), times=path, exposure=0.5))["time"]
    assert (times[0] - Time(60370, format="mjd")).sec == pytest.approx(middle, abs=1e-5)


def test_coarse_rounding_is_warned_of(tmp_path):
    with pytest.warns(em.EMCCDWarning, match="rounded to 0.864 s"):
        times_of(tmp_path, lines("mjd", "{v:.5f}", START.mjd + 4 * SECONDS / 86400))


@settings(deadline=None)
@given(
    st.sampled_from([",", ";", "\t", "  ", ", ", "|"]),
    st.sampled_from(["", "# ", "#"]),
    st.sampled_from(["", "Camera 2", "Signal against level, 2024"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.tuples(*[st.booleans()] * 5),
)
def test_every_layout_of_a_table(tmp_path_factory, separator, mark, title, encoding, choices):
    swapped, comma, trailing, gaps, quoted = choices
    rows = [("Signal (adu)", "Correction")]
    rows += [(f"{s:.0f}", f"{c:.3f}") for s, c in zip(TABLE.signal, TABLE.correction, strict=True)]
    if comma and (quoted or "," not in separator):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    cells = [[f'"{c}"' if quoted else c for c in row[:: -1 if swapped else 1]] for row in rows]
    texts = [separator.join(row) + separator * trailing for row in cells]
    texts = [title, mark + texts[0], *texts[1:3], *[separator] * gaps, *texts[3:], separator * gaps]
    path = tmp_path_factory.mktemp("table") / "n.csv"
    path.write_bytes("\r\n".join(texts).encode(encoding))
    assert em.NonLinearity.read(path) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        'signal,correction\n10,1.0\n"1,000",1.002\n"20,000",1.035\n"50,000",1.11',
        "signal;correction\n10;1\n1.000;1,002\n20.000;1,035\n50.000;1,11",
        "# factor dn\n1 10\n1.002 1000\n1.035 20000\n1.11 50000",
        "10 1,000\n1000 1,002\n20000 1,035\n50000 1,110",
        "error,signal,correction\n0,10,1\n0,1000,1.002\n,20000,1.035\n0,5e4,1.11",
    ],
)
def test_other_spellings(tmp_path, text):
    (tmp_path / "n.txt").write_text(text)
    assert em.NonLinearity.read(tmp_path / "n.txt") == TABLE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("signal,correction\n10,1\n1000,\n2000,1.1", "line 3 .* correction is empty"),
        ("signal,correction\n10,1\n#DIV/0!,1\n2000,1.1", "line 3 .* '#DIV/0!'"),
        ("10,n/a\n1000,1\n2000,1.1", "line 1 .* 'n/a'"),
        ("signal,correction\n10,1\n1000,1,002\n2000,1.1", "line 3, has 3 cells"),
        ("signal,correction\n10,1\n5,1\n2000,1.1", "line 3 .* rising order"),
    ],
)
def test_bad_cells_are_named(tmp_path, text, message):
    (tmp_path / "n.csv").write_text(text)
    with pytest.raises(em.EMCCDError, match=message):
        em.NonLinearity.read(tmp_path / "n.csv")


@pytest.mark.parametrize(
    ("text", "column", "labels"),
    [
        ("state\n" + "on\noff\n" * 3, "", ["off", "on"]),
        ("angle\n" + "22,5\n0\n" * 3, "", [0, 22.5]),
        ("Run 7;\n# file;Angle (deg)\n" + "a.fits;22,5\nb.fits;0\n" * 3, "[angle]", [0, 22.5]),
    ],
)
def test_labels(tmp_path, text, column, labels):
    (tmp_path / "l.csv").write_text(text)
    cube = em.count_photons(gamma_frames(1, (6, 8, 8)), CAMERA, groups=f"{tmp_path}/l.csv{column}")
    assert list(em.bin_times(cube)["group"]) == labels
