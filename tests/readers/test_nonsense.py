"""Results that cannot be a sweep, and errors that name the true cause."""

import numpy as np
import pytest

from eisdl import EisdlError

HEADERS = ["spectrum,frequency_hz,z_real_ohm,z_imag_ohm", "run,f (Hz),Z' (ohm),Z'' (ohm)"]


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize(
    ("row", "note"),
    [
        ("1000,{re},{im}", "one frequency only"),
        ("{f},{re},0", "Z'' = 0 at every point"),
        ("{f},-{re},{im}", "nowhere positive"),
        ("{f},{re},-{re}", "the same numbers"),
        ("{f},{f},{im}", "frequency in place of"),
        ("{f}e20,{re},{im}", "beyond any instrument"),
    ],
)
def test_what_is_no_sweep_gets_a_note(cell, load, caplog, header, row, note):
    load(f"{header}\n{cell.rows('a,{f},{re},{im}')}")
    assert not caplog.text
    load(f"{header}\n{cell.rows('a,' + row)}")
    assert note in caplog.text


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("reading", [1400.3, -999])
def test_a_missing_probe_is_no_label(cell, load, caplog, header, reading):
    rows = [cell.rows(f"{t},{{f}},{{re}},{{im}},{t}") for t in (reading, 25, 800)]
    labels = load(f"{header},Temp\n{''.join(rows)}").labels
    np.testing.assert_array_equal(labels["temperature_c"], [np.nan, 25, 800])
    assert "no probe was attached, so" in caplog.text
    assert "temperature_c" not in load(f"{header},Temp\n{rows[0]}").labels


@pytest.mark.parametrize("ohms", [0.1, 1, 10, 25, 40, 100, 1e4])
@pytest.mark.parametrize("sign", [1, -1])
def test_radians_without_a_header_are_told_from_an_imaginary_part(cell, load, ohms, sign):
    f = np.geomspace(1e4, 0.1, 41)
    noise = np.random.default_rng(0).normal(0, 1e-3, (2, 41))
    z = ohms * cell.at(f) * (1 + noise[0] + 1j * noise[1])

    def table(a, b):
        return "".join(f"{hz},{x},{sign * y}\n" for hz, x, y in zip(f, a, b, strict=True))

    with pytest.raises(EisdlError, match="modulus=2,phase=3"):
        load(table(abs(z), np.angle(z)))
    np.testing.assert_allclose(load(table(z.real, z.imag)).z_ohm[0], z)


def lost_decimal_mark(f, z):
    return f"{f'{f:.6e}'[:8].replace('.', '')},{z.real},{z.imag}"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda c: "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
        (lambda c: b"\0\0\xff\xff\xff\xfe" + bytes(5) + b"\x0e" + (9).to_bytes(6), "time record"),
        (lambda c: "Time (s),Voltage,Current\n" + c.rows("{i},3.{i},0.{i}"), "time record"),
        (lambda c: "f,Z',Z''\n" + c.rows("0,{re},{im}"), "frequency column.*corrupt"),
        (lambda c: "f,Z',Z''\n" + c.rows("-{f},{re},{im}"), "frequency column.*corrupt"),
        (lambda c: "f,Z',Z''\n" + c.rows("1.2.{i},{re},{im}"), "frequency column.*corrupt"),
        (lambda c: "f,Z',Z''\n" + c.rows(lost_decimal_mark), "frequency column.*corrupt"),
        (
            lambda c: "f,Z',Z''\n" + c.rows(lost_decimal_mark, np.geomspace(9e3, 0.1, 14)),
            "frequency column.*corrupt",
        ),
        (lambda c: "f,Z'\n" + c.rows("{f},{re}"), "both parts"),
        (lambda c: "Cell rested overnight.\n", "no table"),
        (lambda c: b"\x89PNG\r\n\x1a\n" + bytes(99), "picture"),
    ],
)
def test_columns_is_not_suggested_where_it_cannot_work(cell, load, content, cause):
    with pytest.raises(EisdlError, match=cause) as error:
        load(content(cell))
    assert "--columns" not in str(error.value)


def test_a_better_frequency_column_is_suggested(cell, load):
    table = "f,Z',Z'',nu\n" + cell.rows("-{i},{re},{im},{f}")
    with pytest.raises(EisdlError, match="--columns frequency=4"):
        load(table)
    cell.check(load(table, columns="frequency=4"))
