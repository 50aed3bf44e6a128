"""A member is unpacked no further than it declares."""

import tracemalloc
import zipfile

import pytest

import meerr


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_member_larger_than_it_says(tmp_path, method):
    with zipfile.ZipFile(tmp_path / "fit", "w", method, compresslevel=1) as zipped:
        zipped.writestr("meerr.json", bytes(30_000_000))
        zipped.getinfo("meerr.json").file_size = 100
    tracemalloc.start()
    try:
        with pytest.raises(meerr.MeerrError, match="is damaged"):
            meerr.load(tmp_path / "fit")
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()
