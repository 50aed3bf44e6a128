"""A summary prints to a stream that has no Greek."""

import contextlib
import io

import meerr


def fitted(name):
    data = meerr.datasets.load("nhanes_bp")[:200].rename(columns={"age": name})
    return meerr.eiv(f"totchol ~ X + {name} | sbp1 ~ X + N(0, 5)", data).fit("moments")


def test_a_file_in_cp1252():
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    print(fitted("âge").summary(), file=stream)
    assert "Half-width zeta:" in stream.buffer.getvalue().decode("cp1252")


def test_names_that_the_console_lacks():
    results = fitted("β年")
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with contextlib.redirect_stdout(stream):
        print(results.summary(), results.model, results.calibrate(0.1))
    assert rb"beta\u5e74" in stream.buffer.getvalue()
    assert "β年" in results.summary().as_html()
