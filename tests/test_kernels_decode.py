"""The kernels that decode samples, against NumPy; and the cache of compiled kernels."""

import importlib.util
import sys

import numba
import numpy as np
import pytest
from astropy.io import fits

from emccdproc._io import open_frames
from emccdproc._kernels import decode, jit

ODD = [0.5, -1, 65536, 1e30, np.nan, np.inf, -np.inf]


@pytest.mark.parametrize("odd", [7, 0, 65535, *ODD])
def test_floats(odd):
    values, words = np.arange(5000, dtype="f4"), np.zeros(5000, "u2")
    values[4500] = odd
    assert decode.narrow_to_words(jit.read_only(values), words) == (odd not in ODD)
    np.testing.assert_array_equal(words[:4096], values[:4096])
    assert odd in ODD or np.array_equal(words, values)
    finite, whole = decode.classify_floats(jit.read_only(values))
    assert finite == np.isfinite(odd)
    assert not finite or whole == (odd % 1 == 0)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="too slow in Python")
@pytest.mark.parametrize("odd", [7, *ODD])
def test_a_file_of_floats_with_one_odd_value_far_into_it(odd, tmp_path):
    cube = np.arange(90_000, dtype="f4").reshape(9, 100, 100) % 5000
    cube[8, 50, 50] = odd
    fits.writeto(tmp_path / "a.fits", cube)
    for frames in (tmp_path, cube):
        chunk = next(open_frames(frames).batches(9)).load()
        np.testing.assert_array_equal(chunk.data, np.where(np.isfinite(cube), cube, 0))
        assert (chunk.mask is None) == bool(np.isfinite(odd))
        assert chunk.integers == (odd != 0.5)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_cache_that_fails_costs_only_time(tmp_path, monkeypatch, capsys):
    (path := tmp_path / "tiny.py").write_text(
        "from emccdproc._kernels.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)

    def compiles():
        """Whether a fresh import has to, which it says."""
        spec = importlib.util.spec_from_file_location("tiny", path)
        monkeypatch.setitem(sys.modules, "tiny", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        jit._announce_compiling.cache_clear()
        assert module.twice(4) == 8
        missed = bool(module.twice.stats.cache_misses)
        assert ("compiling" in capsys.readouterr().err) == missed
        return missed

    assert [compiles(), compiles()] == [True, False]
    for pattern in ("*.nbi", "*.nbc"):
        next(tmp_path.rglob(pattern)).write_bytes(b"")
        assert [compiles(), compiles()] == [True, False]

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    next(tmp_path.rglob("*.nbi")).unlink()
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._save_data", full_disk)
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_code_that_was_cached_for_other_types_is_not_used(tmp_path, monkeypatch):
    (path := tmp_path / "small.py").write_text(
        "from emccdproc._kernels.jit import kernel\n@kernel\ndef first(x):\n    return x[0]\n"
    )
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def values():
        spec = importlib.util.spec_from_file_location("small", path)
        monkeypatch.setitem(sys.modules, "small", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.first(np.array([40000], np.uint16)), module.first(np.array([-5], np.int16))

    assert values() == (40000, -5)
    # What is left when two processes save at the same time.
    unsigned, signed = sorted(tmp_path.rglob("*.nbc"))
    unsigned.write_bytes(signed.read_bytes())
    assert values() == (40000, -5)
