"""Tables with a row a spectrum, and files whose frequencies stand elsewhere."""

import numpy as np
import pandas as pd
import pytest

from eisdl import EisdlError, Spectra, read, write_spectra
from eisdl.cli import main

SWEEP = "log:1e4:0.1:16"


def text(columns, **options):
    return pd.DataFrame(columns).to_csv(**{"index": False} | options)


def named(cell, z, real, imag, sign=1):
    columns = {"Battery": ["06", "07", "08"], "SoC": [20, 50, 80]}
    for name, part in ((real, z.real), (imag, sign * z.imag)):
        for n, f in enumerate(cell.f.tolist()):
            p = repr(f).replace(".", "p")
            columns[name.format(n=n, f=f, k=f / 1e3, p=p)] = part[:, n]
    return columns


@pytest.mark.parametrize(
    ("real", "imag", "sign"),
    [
        ("Zreal_{f}Hz", "Zimag_{f}Hz", 1),
        ("{f} Re", "{f} Im", -1),
        ("{f}-Re", "{f}-Im", 1),
        ("Z'({f} Hz)", "-Z''({f} Hz)", -1),
        ("Re(Z) @ {k} kHz [Ohm]", "Im(Z) @ {k} kHz [Ohm]", 1),
        ("freq_{f}_re", "freq_{f}_im", 1),
        ("R_{p}Hz", "X_{p}Hz", 1),
        ("real_f{f:.12e}", "imag_f{f:.12e}", 1),
        ("EIS_Z_Re_{f}", "EIS_Z_Im_{f}", 1),
    ],
)
def test_frequencies_in_the_header(cell, batch, load, real, imag, sign):
    spectra = load(text(named(cell, batch, real, imag, sign)))
    cell.check_batch(spectra)
    assert spectra.labels.iloc[:, 1:].to_dict("list") == {
        "cell": ["06", "07", "08"],
        "soc": [20, 50, 80],
    }


@pytest.mark.parametrize(
    "names",
    [
        ("freq_{}", "R_{}", "X_{}"),
        ("f{}", "Zre{}", "Zim{}"),
        ("Freq {} (Hz)", "Z' {} (ohm)", "Z'' {} (ohm)"),
        ("freq.{}", "R.{}", "X.{}"),
    ],
)
@pytest.mark.parametrize("order", [list, sorted])
def test_numbered_groups(cell, batch, load, names, order):
    columns = {}
    for n, f in enumerate(cell.f):
        values = (f, batch[:, n].real, batch[:, n].imag)
        columns |= {name.format(n + 1): v for name, v in zip(names, values, strict=True)}
    spectra = load(text({"soc": [1, 2, 3]} | {name: columns[name] for name in order(columns)}))
    cell.check_batch(spectra)
    assert list(spectra.labels["soc"]) == [1, 2, 3]


def test_groups_with_repeated_names(cell, batch, load):
    rows = [",".join(f"{f},{v.real},{v.imag}" for f, v in zip(cell.f, z)) for z in batch]  # noqa: B905
    cell.check_batch(load("\n".join([",".join(["f,R,X"] * 16), *rows]) + "\n"))


def test_numbered_spectra_side_by_side_keep_a_row_a_point(cell, load):
    header = ",".join(f"freq_{n},R_{n},X_{n}" for n in (1, 2, 3))
    cell.check(load(header + "\n" + cell.rows(",".join(["{f},{re},{im}"] * 3))), 3)
    header = "f," + ",".join(f"Zre_{n},Zim_{n}" for n in (10, 50, 90))
    cell.check(load(header + "\n" + cell.rows("{f}" + ",{re},{im}" * 3)), 3)


def test_modulus_and_phase_in_milliohms(cell, batch, load):
    z = 1e3 * abs(batch) + 1j * np.angle(batch, deg=True)
    cell.check_batch(load(text(named(cell, z, "Zmod_{f}Hz (mOhm)", "Phase_{f}Hz (deg)"))))


@pytest.mark.parametrize("name", ["{}", "{} Hz", "Z_{}Hz"])
def test_complex_cells_under_their_frequencies(cell, batch, load, name):
    columns = {name.format(f): batch[:, n] for n, f in enumerate(cell.f)}
    spectra = load(text({"soc": [1, 2, 3]} | columns))
    cell.check_batch(spectra)
    assert list(spectra.labels["soc"]) == [1, 2, 3]


@pytest.mark.parametrize("top", ["", "Re," * 16 + "Im," * 15 + "Im\n"])
def test_a_row_of_frequencies_is_no_spectrum(cell, batch, load, top):
    rows = np.vstack([np.tile(cell.f, 2), np.hstack([batch.real, batch.imag])])
    cell.check_batch(load(top + text(rows, header=False)))


def test_numbered_points_need_frequencies(cell, batch, load, caplog):
    table = text(named(cell, batch, "Re_{n}", "Im_{n}"))
    with pytest.raises(EisdlError, match=r"16 points.*--frequencies") as error:
        load(table)
    assert "--columns" not in str(error.value)
    with pytest.raises(EisdlError, match="16 points, but --frequencies gives 2"):
        load(table, frequencies="10,1")
    cell.check_batch(load(table, frequencies=SWEEP))
    assert "reverse" not in caplog.text
    load(table, frequencies=cell.f[::-1])
    assert "reverse order" in caplog.text


def test_given_frequencies_replace_rounded_ones_in_any_order(cell, batch, load):
    table = text(named(cell, batch, "Zre_{f:.2g}Hz", "Zim_{f:.2g}Hz"))
    cell.check_batch(load(table, frequencies=cell.f[::-1]))


@pytest.mark.parametrize("options", [{"header": False}, {}, {"index": True}, {"sep": " "}])
@pytest.mark.parametrize("in_turn", [False, True])
def test_a_bare_matrix(cell, batch, load, options, in_turn):
    parts = np.stack([batch.real, -batch.imag], axis=2 if in_turn else 1).reshape(3, -1)
    with pytest.raises(EisdlError, match="--frequencies"):
        load(text(parts, **options))
    cell.check_batch(load(text(parts, **options), frequencies=SWEEP))


@pytest.mark.parametrize("axis", [1, 2])
def test_bare_triplets(cell, batch, load, axis):
    rows = np.stack([np.tile(cell.f, (3, 1)), batch.real, batch.imag], axis).reshape(3, -1)
    cell.check_batch(load(text(rows, header=False)))


def test_a_first_row_with_an_empty_cell_is_not_dropped(batch, load):
    parts = np.hstack([batch.real, batch.imag])
    parts[0, 5] = np.nan
    with pytest.raises(EisdlError, match=r"line 1, point 6: .* is empty"):
        load(text(parts, header=False), frequencies=SWEEP)


def test_a_row_of_units(cell, batch, load):
    header, rest = text(named(cell, batch * 1e3, "Re_{f}Hz", "Im_{f}Hz")).split("\n", 1)
    cell.check_batch(load(f"{header}\n-,-{',mOhm' * 32}\n{rest}"))


def test_the_hints_for_a_bare_matrix_work(cell, batch, load):
    polar = text(np.hstack([abs(batch), np.angle(batch)]), header=False)
    with pytest.raises(EisdlError, match="--columns modulus=1-16,phase=17-32"):
        load(polar, frequencies=SWEEP)
    cell.check_batch(load(polar, frequencies=SWEEP, columns="modulus=1-16,phase=17-32"))
    labelled = text(np.column_stack([batch.real, batch.imag, [9, 7, 4]]), header=False)
    with pytest.raises(EisdlError, match="--columns real=1-16,imag=17-32"):
        load(labelled, frequencies=SWEEP)
    spectra = load(labelled, frequencies=SWEEP, columns="real=1-16,imag=17-32,soh=33")
    cell.check_batch(spectra)
    assert list(spectra.labels["soh"]) == [9, 7, 4]
    unknown = text(named(cell, batch, "a{n}", "b{n}"))
    cell.check_batch(load(unknown, frequencies=SWEEP, columns="real=a*,imag=19-34"))


@pytest.mark.parametrize("header", ["Z',Z''\n", ""])
def test_a_row_a_point_without_frequencies(cell, load, header):
    table = header + cell.rows("{re},{im}") * 2
    with pytest.raises(EisdlError, match="--frequencies"):
        load(table)
    cell.check(load(table, frequencies=SWEEP), 2)


def test_rows_sorted_by_frequency_need_its_number(cell, batch, load):
    rows = pd.DataFrame({"soc": np.tile([1, 2, 3], 16), "Z": batch.T.ravel()})
    with pytest.raises(EisdlError, match=r'line 3: "soc" changes within 16 rows'):
        load(text(rows), frequencies=SWEEP)
    cell.check_batch(load(text(rows.assign(freq_id=np.arange(48) // 3)), frequencies=SWEEP))


@pytest.mark.parametrize("named", [False, True])
def test_a_table_on_its_side(cell, load, named):
    rows = pd.DataFrame([cell.f, cell.z.real, cell.z.imag], index=["f", "Z'", "Z''"])
    cell.check(load(text(rows, index=named, header=False)))


@pytest.mark.parametrize(
    "content",
    [
        lambda c: c.rows("{f}"),
        lambda c: c.rows("{f}").replace(".", ","),
        lambda c: ", ".join(map(str, c.f)),
        lambda c: "id,Frequency (kHz)\n" + c.rows(lambda f, _: f"7,{f / 1e3}"),
        lambda c: "Frequency in Hz\n" + c.rows("{f}"),
        lambda c: "f,Z',Z''\n" + c.rows("{f},{re},{im}"),
    ],
)
def test_frequencies_from_a_file(cell, load, put, content):
    path = put(content(cell), "f.txt")
    cell.check(load("Z',Z''\n" + cell.rows("{re},{im}"), frequencies=path))


@pytest.mark.parametrize("given", ["absent.txt", "1,-2", "log:0:1:5", [], [[1, 2], [3, 4]]])
def test_bad_frequencies_are_named(load, given):
    with pytest.raises(EisdlError, match="frequencies is"):
        load("Z',Z''\n1,2\n", frequencies=given)


def test_damage_is_placed(cell, batch, load):
    columns = named(cell, batch, "Re_{f}Hz", "Im_{f}Hz")
    with pytest.raises(EisdlError, match=r"line 3, point 1: .*oops"):
        load(text(columns | {"Im_10000.0Hz": [1, "oops", 2]}))
    del columns["Im_10000.0Hz"]
    with pytest.raises(EisdlError, match=r"Re_10000.0Hz. lacks a partner"):
        load(text(columns))


@pytest.mark.parametrize("kind", ["list", "array", "parquet"])
def test_cells_that_hold_lists(cell, batch, tmp_path, kind):
    as_cell = np.ndarray.tolist if kind == "list" else np.array
    frame = pd.DataFrame({"soc": [1, 2, 3], "freq": [as_cell(cell.f)] * 3})
    if kind == "parquet":
        frame.assign(Zre=list(batch.real), Zim=list(batch.imag)).to_parquet(tmp_path / "a")
    else:
        frame.assign(Z=list(map(as_cell, batch))).to_csv(tmp_path / "a")
    spectra = read(tmp_path / "a")
    cell.check_batch(spectra, rtol=1e-5)
    assert list(spectra.labels["soc"]) == [1, 2, 3]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
@pytest.mark.parametrize("ragged", [False, True])
def test_writing_wide_and_reading_keeps_every_bit(cell, batch, tmp_path, suffix, ragged):
    labels = {"spectrum": ["a", "=b", "7"], "cell": ["06", "x,y", "06"], "soh": [0.5, 0.75, 1.0]}
    # Inductive throughout, so that a guess at the sign would show.
    spectra = Spectra.from_arrays(cell.f, batch.conj(), labels)
    if ragged:
        spectra = spectra.where(np.arange(16) >= np.array([[0], [3], [5]]))
    write_spectra(spectra, tmp_path / "long.csv")
    wide = tmp_path / f"wide{suffix}"
    assert main(["convert", str(tmp_path / "long.csv"), "--wide", "-o", str(wide)]) == 0
    back = read(wide)
    np.testing.assert_array_equal(back.frequency_hz, spectra.frequency_hz)
    np.testing.assert_array_equal(back.z_ohm, spectra.z_ohm)
    assert back.labels.to_dict("list") == labels
    if suffix == ".csv":
        assert len(pd.read_csv(wide)) == 3
