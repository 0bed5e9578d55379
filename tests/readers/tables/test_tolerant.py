"""Unknown tables, checked against a spectrum in closed form."""

import numpy as np
import pandas as pd
import pytest

from eisdl.errors import EisdlError
from eisdl.readers import read

HEADER = "Frequency (Hz),Z' (ohm),Z'' (ohm)\n"
PLAIN = "{f},{re},{im}"


def scaled(ohms, hertz=1.0, sign=1):
    return lambda f, z: f"{f / hertz},{z.real / ohms},{sign * z.imag / ohms}"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("f,Z',Z''", PLAIN),
        ("Freq/Hz, Z'/ohm, Z\"/ohm", "{f}, {re}, {im}"),
        ("frequency_hz,z_real_ohm,z_imag_ohm", PLAIN),
        ("FREQ(Hz),R(Ω),X(Ω),V(V)", PLAIN + ",3.3"),
        ("Z1 /ohm,Z2 /ohm,freq. /Hz", "{re},{im},{f}"),
        ("Frequency,Real Impedance,Imaginary Impedance", PLAIN),
        ("Frequenz [Hz],Realteil [Ohm],Imaginärteil [Ohm]", PLAIN),
        ("Fréquence (Hz),Partie réelle (Ω),Partie imaginaire (Ω)", PLAIN),
        ("频率(Hz),实部(Ω),虚部(Ω)", PLAIN),
        ("freqHz,ZrealOhm,ZimagOhm", PLAIN),
        ("f_Hz,ReZ_Ohm,ImZ_Ohm", PLAIN),
        ("Hz,Z′,Z″", PLAIN),
        ("freq,Re{Z},Im{Z}", PLAIN),
        ("Freq,Z-real,Z-imag", PLAIN),
        ("Frequency/Hz,impedance_R/Ohm,impedance_I/Ohm", PLAIN),
        ("Frequency(Hz),Rs(Ohm),X(Ohm),Cs(F)", PLAIN + ",1e-3"),
        ("Freq/Hz,Zcell'/Ohm,Zcell''/Ohm", PLAIN),
        ("f,Z_we′,-Z_we″", "{f},{re},{nim}"),
        ("f,Z(12)',Z(12)''", PLAIN),
        ("f,Z' cell,Z'' cell", PLAIN),
        ("f,Re(Zstack),-Im(Zstack)", "{f},{re},{nim}"),
        ("f,ZbattReal,ZbattImag", PLAIN),
        ("f,|Zcell|,Phase(Zcell)/deg", "{f},{mod},{deg}"),
        ("f,Re(Zce),Im(Zce),Zfit',Zfit'',Re(Z),Im(Z)", "{f},1,2,3,4,{re},{im}"),
        ("Frekvens,Reale,Immaginaria", PLAIN),
        ("f,Z_prime,Z_double_prime,z_score", PLAIN + ",1"),
        ("f,Zre,-Zim", "{f},{re},{nim}"),
        ("f,Z' (Ω),−Z″ (Ω)", "{f},{re},{nim}"),
        ("freq,re_z,neg_im_z", "{f},{re},{nim}"),
        ("freq,ReZ,minusImZ", "{f},{re},{nim}"),
        ("freq,Re(Z),- Im(Z)", "{f},{re},{nim}"),
        ("freq,Re(Z),Im(-Z)", "{f},{re},{nim}"),
        ("Frequency,Zdash,Zdashneg", "{f},{re},{nim}"),
        ("freq/Hz,Re(Z)/Ohm,#NAME?", "{f},{re},{nim}"),
        ("Freq (Hz),|Z| (Ohms),Phase (deg)", "{f},{mod},{deg}"),
        ("Freq,Zmod,Zphz", "{f},{mod},{deg}"),
        ("f,Magnitude,Phase [rad]", "{f},{mod},{rad}"),
        ("f,abs(Z),theta", "{f},{mod},{rad}"),
        ("f,Z,-Phase (°)", "{f},{mod},{ndeg}"),
        ("FREQUENCY(Hz),Z[ohm],PHASE[deg]", "{f},{mod},{deg}"),
        ("Frequency,ACIM_Zmod(Ohm),Phase Angle (deg)", "{f},{mod},{deg}"),
        ("freq/Hz,|Z|/Ohm,Phase(Z)/deg,x,R/Ohm", "{f},{mod},{deg},0.5,{i}"),
        ("f,Z", "{f},({re}{im:+}j)"),
        ("f,Impedance (ohm)", "{f},{re} {im:+}i"),
        ("Re(Y),Im(Y),Fit: Z',Fit: Z'',Set Freq,Freq,Z',Z''", "1,2,3,4,5," + PLAIN),
        ("Start Freq,f,Zreal err,Zimag err,Zreal,Zimag", "9,{f},1,2,{re},{im}"),
        ("f,Z' (Ω·cm²),Z'' (Ω·cm²),Z' (Ω),Z'' (Ω)", "{f},7,8,{re},{im}"),
        ("f (kHz),Z' (mΩ),Z'' (mΩ)", scaled(1e-3, 1e3)),
        ("f/mHz,Zre/kOhm,-Zim/kOhm", scaled(1e3, 1e-3, -1)),
        ("f [MHz],Zre [MΩ],Zim [MΩ]", scaled(1e6, 1e6)),
        ("f,Zr (µΩ),Zi (µΩ)", scaled(1e-6)),
        ("f,Zr (mOhm),Zi (mOhm)", scaled(1e-3)),
        ("f,z_real_mohm,z_imag_mohm", scaled(1e-3)),
        ("f,Re milliohms,Im milliohms", scaled(1e-3)),
        ("f,Z' (m?),Z'' (m?)", scaled(1e-3)),
        ("f,Z' (mÎ©),Z'' (mÎ©)", scaled(1e-3)),
        ("ω (rad/s),Z',Z''", scaled(1, 1 / (2 * np.pi))),
        ("Frequency [rad s-1],Z',Z''", scaled(1, 1 / (2 * np.pi))),
        ("Angular frequency,Z',Z''", scaled(1, 1 / (2 * np.pi))),
        ("f,Zre,Zim\nkHz,mOhm,mOhm", scaled(1e-3, 1e3)),
        ("f,Zre,Zim\n\n[Hz],[kΩ],[kΩ]", scaled(1e3)),
        ("Units: mOhm\nf,Zre,Zim", scaled(1e-3)),
        ("# Freq (Hz) Z' (Ohm) -Z'' (Ohm)", "  {f}   {re} {nim}"),
        ("Frequency (Hz)    Real part (Ohm)    Imaginary part (Ohm)", "{f}  {re}  {im}"),
        ("f,Zre,Zim,|Z| (mOhm)", lambda f, z: f"{scaled(1)(f, z)},{abs(z) * 1e3}"),
        ("f,Zre,Zim,unit", lambda f, z: scaled(1e-3)(f, z) + ",mOhm"),
        (",Impedance (mOhm),\nFrequency,Real,Imag", scaled(1e-3)),
        ("freqkHz,ZremOhm,ZimmOhm", scaled(1e-3, 1e3)),
        ("f,Zre (mOhm),Zim (mOhm),25,26", lambda f, z: scaled(1e-3)(f, z) + ",1,2"),
        ("Date Time,f,Zre,Zim", "2024-01-02 10:00:{i:02}," + PLAIN),
        (",f,Zre,Zim", "{i}," + PLAIN),
        ("| f | Zre | Zim |\n|---|---|---|", "| {f} | {re} | {im} |"),
    ],
)
def test_headers_give_hertz_and_ohms_without_a_guess_at_the_sign(cell, load, caplog, header, row):
    cell.check(load(f"{header}\n{cell.rows(row)}"))
    assert "--sign" not in caplog.text


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1253", "cp932", "gbk", "mac_roman"],
)
def test_a_unit_survives_any_encoding(cell, load, encoding):
    cell.check(load(("f,Z' (mΩ),Z'' (mΩ)\n" + cell.rows(scaled(1e-3))).encode(encoding)))


RESAVES = {
    "semicolons": lambda t: t.replace(",", ";").replace(".", ","),
    "tabs": lambda t: t.replace(",", "\t").replace(".", ","),
    "windows": lambda t: "\ufeff" + t.replace("\n", "\r\n"),
    "old mac": lambda t: t.replace("\n", "\r"),
    "titles": lambda t: 'sep=,\nCell 7, 25, 3.7\n"Operator: A\n\n' + t,
    "capitals": str.upper,
    "empty rows": lambda t: t.replace("\n", "\n\n", 3).replace("\n", "\n,,\n", 1) + " \n",
    "no last line end": str.rstrip,
    "padding": lambda t: t.replace(",", " , "),
    "trailing separator": lambda t: t.replace("\n", ",\n"),
    "quoted commas": lambda t: "".join(
        '"' + line.replace(",", '";"').replace(".", ",").replace(";", ",") + '"\n'
        for line in t.splitlines()
    ),
    "comments": lambda t: t + "# end, of, 1, 2\n",
}


@pytest.mark.parametrize("resave", RESAVES.values(), ids=RESAVES)
@pytest.mark.parametrize(
    "header",
    ["spectrum,cell,frequency_hz,z_real_ohm,z_imag_ohm", "Run,Battery,Freq/Hz,Z'/Ohm,Z''/Ohm"],
)
def test_ordinary_resaves_change_nothing(cell, load, header, resave):
    spectra = load(resave(header + "\n" + cell.rows("1,06," + PLAIN) + cell.rows("2,07," + PLAIN)))
    cell.check(spectra, 2)
    assert list(spectra.labels["cell"]) == ["06", "07"]


@pytest.mark.parametrize(
    "rows",
    [
        "1.000;2,5;-0,5\n100;2,75;-1\n0,5;1.234,5;-2\n",
        "1,000;2.5;-0.5\n100;2.75;-1\n0.5;1,234.5;-2\n",
    ],
)
def test_grouped_thousands(load, rows):
    f, z = load("f;Z';Z''\n" + rows).points(0)
    assert list(f) == [1000, 100, 0.5]
    assert list(z) == [2.5 - 0.5j, 2.75 - 1j, 1234.5 - 2j]


@pytest.mark.parametrize(
    ("row", "assumed"),
    [
        (PLAIN, "frequency=1,real=2,imag=3"),
        ("{f} {re} {nim}", "column 3 was read as -Z''"),
        ("{re}\t{im}\t{f}", "frequency=3,real=1,imag=2"),
        ("{i},3.7," + PLAIN, "frequency=3,real=4,imag=5"),
        ("10{i:02}.5\t1\t{f}\t{re}\t{nim}\t{mod}\t{deg}", "frequency=3,real=4,imag=5"),
        ("{f},({re}{im:+}j)", "frequency=1,complex=2"),
    ],
)
def test_no_header_says_what_was_assumed(cell, load, caplog, row, assumed):
    cell.check(load("Cell seven at rest\n" + cell.rows(row)))
    assert assumed in caplog.text
    assert "ohms were assumed" in caplog.text


def test_no_header_modulus_and_phase_is_not_taken_for_real_and_imaginary(cell, load):
    text = cell.rows("{f},{mod},{deg}")
    with pytest.raises(EisdlError, match="--columns frequency=1,modulus=2,phase=3"):
        load(text)
    cell.check(load(text, columns="frequency=1,modulus=2,phase=3"))


def test_a_discharge_curve_is_not_taken_for_a_spectrum(load):
    with pytest.raises(EisdlError, match="no column of numbers runs like the frequency"):
        load("".join(f"{t * 10},0.12,{3.4 - t / 100}\n" for t in range(1, 50)))


@pytest.mark.parametrize(
    ("header", "row", "note"),
    [
        ("f,Z',Z'',Phase", "{f},{re},{nim},{deg}", "disagree in sign"),
        ("f,Z',-Z'',Phase", "{f},{re},{im},{deg}", "disagree in sign"),
        ("f,Z',Z'',Phase", "{f},{re},{im},{ndeg}", "disagree in sign"),
        ("f,Z',Z''", "{f},{re},{nim}", "--sign as-is"),
        ("f,|Z|,Phase (deg)", "{f},{mod},{ndeg}", "--sign as-is"),
    ],
)
def test_a_wrong_sign_in_the_header_is_caught(cell, load, caplog, header, row, note):
    cell.check(load(f"{header}\n{cell.rows(row)}"))
    assert note in caplog.text


def test_an_inductor_keeps_its_sign(cell, load):
    spectra = load(HEADER + cell.rows(lambda f, _: f"{f},0.001,{2e-4 * f}"))
    np.testing.assert_allclose(spectra.z_ohm[0].imag, 2e-4 * cell.f)


def test_small_phases_in_degrees_are_told_from_radians(cell, load):
    z = 1 + cell.z
    rows = zip(cell.f, abs(z), np.angle(z, deg=True), strict=True)
    spectra = load("f,|Z|,phase\n" + "".join(f"{f},{m},{p}\n" for f, m, p in rows))
    np.testing.assert_allclose(spectra.z_ohm[0], z)


def test_options_settle_columns_unit_and_sign(cell, load, caplog):
    text = "who,a,b,c\n" + cell.rows(lambda f, z: "06," + scaled(1e-3, sign=-1)(f, z))
    with pytest.raises(EisdlError, match=r'"a", "b", "c".*--columns'):
        load(text)
    spectra = load(text, columns="frequency=A,real=3,imag=c,cell=who", unit="mohm", sign="flip")
    cell.check(spectra)
    assert list(spectra.labels["cell"]) == ["06"]
    assert not caplog.text


def test_options_choose_among_named_columns(cell, load):
    text = "f,Z',Z'',A,B\n" + cell.rows("{f},1,-1,{re},{im}")
    cell.check(load(text, columns={"real": "A", "imag": 5}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("F,Z' (MOHM),Z'' (MOHM)\n1,2,-3\n", "--unit mohm or --unit Mohm"),
        ("f,Z' (Ohm x 1e-3),Z'' (Ohm x 1e-3)\n1,2,-3\n", "unit of .* is not known"),
        ("f,Z' (10³ Ω),Z'' (10³ Ω)\n1,2,-3\n", "unit of .* is not known"),
        ("f,Re (Ohm-1),Im (Ohm-1)\n1,2,3\n", "names no impedance"),
        ("f (mhz),Z',Z''\n1,2,-3\n", "mHz or in MHz"),
        ("f,Z' (mЖ),Z'' (mЖ)\n1,2,-3\n", "unit of .* is not known"),
        (HEADER + "10,1,-1\n-5,1,-1\n", "line 3: frequency is -5.0"),
        (HEADER + "10,1,-1\n5,1,\n1,1,-1\n", "line 3: .* is empty"),
        (HEADER + "10,1,-1\n5,1.2.3,-1\n1,1,-1\n", 'line 3: .* is "1.2.3"'),
        (HEADER + "#DIV/0!,1,-1\n5,1,-1\n", "line 2: .*#DIV/0!"),
        (HEADER + "10,1,-1\nNaN,1,-1\n", 'line 3: .* is "NaN"'),
        (HEADER + "10,1,5,-1,5\n5,1,5,-1,5\n", "line 2: .*decimal mark"),
        (HEADER + "10,1.25,-1.25\n" * 4 + "5,1.25,-1.2", "line 6: .*cut short"),
        (HEADER + "10,1.25,-1.25\n" * 4 + "5", "line 6: .*cut short"),
        (HEADER, "line 1: .*no rows"),
        (HEADER + "0,0,0\n", "no row has both"),
        ("f,Z'\n1,2\n", "names no impedance"),
        ("", "empty"),
        ("\0\1\2\3" * 50, "binary"),
        ("x" * 100_001, "limit of 100,000 characters"),
        ("1," * 2001, "2,000 columns"),
        (HEADER + "".join(f"{f},1,-1\n" for f in range(1, 10_002)), "limit is 10,000"),
    ],
    ids=lambda value: value[-24:].replace("\0", ""),
)
def test_bad_tables_are_refused_with_the_cause(load, text, message):
    with pytest.raises(EisdlError, match=rf"a\.csv.*{message}"):
        load(text)


def test_sweeps_in_either_direction_among_other_rows(cell, load, caplog):
    down, up = cell.rows(PLAIN), cell.rows(PLAIN, cell.f[::-1])
    other = "0,0,0\n,,\nPaused by the operator\n"
    spectra = load(HEADER + other + down + up + other + up + down + down + "Total,9,-9\n")
    assert list(spectra.labels["spectrum"]) == [f"a#{n}" for n in range(1, 6)]
    for row, rising in enumerate([False, True, True, False, False]):
        np.testing.assert_allclose(spectra.z_ohm[row], cell.z[::-1] if rising else cell.z)
    assert "left out: 2" in caplog.text


def test_repeated_and_shuffled_frequencies_stay_one_spectrum(cell, load):
    for f in (np.repeat(cell.f, 2), np.random.default_rng(0).permutation(cell.f)):
        np.testing.assert_array_equal(load(HEADER + cell.rows(PLAIN, f)).frequency_hz, [f])


@pytest.mark.parametrize("order", ["sweep", "frequency", "random"])
def test_labels_part_the_sweeps_in_any_order_of_rows(cell, load, order):
    kinds = [(b, s, r) for b in ("02", "06") for s in (10, 90) for r in ("x", "y")]
    truth = {kind: 0.01 * (n + 1) for n, kind in enumerate(kinds)}
    lines = [
        cell.rows(f"{{i}},{b},{s:03},{run}," + PLAIN, r1=r1).splitlines()
        for (b, s, run), r1 in truth.items()
    ]
    rows = np.array(lines).ravel("F" if order == "frequency" else "C")
    rows = np.random.default_rng(1).permutation(rows) if order == "random" else rows
    spectra = load("point,BATTERY_ID,SoC (%),run," + HEADER + "\n".join(rows) + "\n")
    assert len(spectra) == 8
    for row, kind in enumerate(spectra.labels[["cell", "soc", "run"]].itertuples(index=False)):
        f, z = spectra.points(row)
        assert len(f) == 16
        np.testing.assert_allclose(z, cell.at(f, truth[tuple(kind)]))


def test_a_measured_temperature_does_not_part_a_sweep(cell, load):
    spectra = load("T(°C)," + HEADER + cell.rows(lambda f, z: f"{25 + (f < 1)},{scaled(1)(f, z)}"))
    cell.check(spectra)
    assert list(spectra.labels["temperature_c"]) == [25]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("f,Z',Z'',,f,Z',Z''", f"{PLAIN},,{PLAIN}"),
        ("f,Zre cell A,Zim cell A,Zre cell B,Zim cell B", PLAIN + ",{re},{im}"),
    ],
)
def test_spectra_side_by_side(cell, load, header, row):
    cell.check(load(f"{header}\n{cell.rows(row)}"), 2)


def test_another_table_below_is_not_read_as_points(cell, load):
    eis = HEADER + cell.rows(PLAIN)
    cell.check(load(eis + "\ntime,voltage,current\n1,3.7,0.1\n2,3.6,0.1\n\n" + eis), 2)


def test_a_long_table_is_read_like_a_short_one(cell, load):
    text = "title\nSoC," + HEADER + "".join(cell.rows(f"{n}," + PLAIN) for n in range(400))
    spectra = load(text)
    np.testing.assert_allclose(spectra.z_ohm, np.tile(cell.z, (400, 1)))
    assert list(spectra.labels["soc"]) == list(range(400))
    with pytest.raises(EisdlError, match="line 6403"):
        load(text + "1,2,3,oops\n")


def test_parquet_and_every_sheet_of_a_workbook(cell, tmp_path, caplog):
    frame = pd.DataFrame({"Freq": cell.f, "Zre": cell.z.real, "-Zim": -cell.z.imag, "Cell": "06"})
    frame.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        pd.DataFrame({"t": [1, 2], "V": [3, 4]}).to_excel(book, sheet_name="Info")
        frame.to_excel(book, sheet_name="One", startrow=3, startcol=2)
        frame.to_excel(book, sheet_name="Two", index=False)
    spectra = read(tmp_path)
    cell.check(spectra, 3)
    assert spectra.labels.fillna("").to_dict("list") == {
        "spectrum": ["a", "b#1", "b#2"],
        "cell": ["06"] * 3,
        "sheet": ["", "One", "Two"],
    }
    assert 'sheet "Info"' in caplog.text


def test_a_set_point_marks_the_turn_between_unequal_sweeps(cell, load):
    rows = cell.rows("10," + PLAIN, cell.f[:-3]) + cell.rows("20," + PLAIN, cell.f[::-1])
    assert list(load("soc," + HEADER + rows).n_points) == [13, 16]


def test_short_sweeps_keep_the_order_of_the_file(cell, load):
    rows = "".join(cell.rows(f"{name}," + PLAIN, [100, 10, 1]) for name in "ABAB")
    assert list(load("cell," + HEADER + rows).labels["cell"]) == list("ABAB")


def test_labels_on_the_first_row_of_each_sweep_only(cell, load):
    rows = "".join(f"{n},{n}0" + cell.rows(",," + PLAIN)[1:] for n in (1, 2))
    spectra = load("cell,soc," + HEADER + rows)
    cell.check(spectra, 2)
    assert spectra.labels[["cell", "soc"]].to_dict("list") == {"cell": ["1", "2"], "soc": [10, 20]}


def test_a_last_number_that_may_be_cut_gets_a_note(cell, load, caplog):
    load(HEADER + cell.rows(PLAIN)[:-9])
    assert "Is its last number" in caplog.text
