"""Small files in each format, with a spectrum that is known in closed form."""

import io
import json
import struct

import h5py
import numpy as np
import xlwt
from scipy.io import savemat


class Cell:
    """A battery's spectrum in closed form: inductive at the top, then an arc and diffusion."""

    f = np.geomspace(1e4, 0.1, 16)

    def at(self, f, r1=0.03):
        s = 2j * np.pi * np.asarray(f)
        return 0.02 + 1e-7 * s + r1 / (1 + s * r1 * 0.5) + 0.004 / np.sqrt(s)

    @property
    def z(self):
        return self.at(self.f)

    def rows(self, template, f=None, r1=0.03):
        """A line a point. `template` is a function of f and z, or a format with these fields."""
        f = self.f if f is None else np.asarray(f)
        lines = []
        for i, (hz, z) in enumerate(zip(f.tolist(), self.at(f, r1).tolist(), strict=True)):
            deg, rad = np.angle(z, deg=True), np.angle(z)
            fields = {"i": i, "f": hz, "re": z.real, "im": z.imag, "nim": -z.imag, "mod": abs(z)}
            fields |= {"deg": deg, "ndeg": -deg, "rad": rad}
            lines.append(template(hz, z) if callable(template) else template.format(**fields))
        return "".join(line + "\n" for line in lines)

    def check(self, spectra, count=1, rtol=1e-9):
        assert len(spectra) == count
        for row in range(count):
            f, z = spectra.points(row)
            np.testing.assert_allclose(f, self.f, rtol=rtol)
            np.testing.assert_allclose(z, self.z, rtol=rtol)

    @property
    def batch(self):
        return np.array([self.at(self.f, r1) for r1 in (0.03, 0.04, 0.05)])

    def check_batch(self, spectra, rtol=1e-9):
        np.testing.assert_allclose(spectra.frequency_hz, [self.f] * 3, rtol=rtol)
        np.testing.assert_allclose(spectra.z_ohm, self.batch, rtol=rtol)


def gamry(cell):
    return (
        "EXPLAIN\nTAG\tEISGALV\nOCVCURVE\tTABLE\t2\n\tPt\tT\tVf\n\t#\ts\tV\n\t0\t1\t3\n\t1\t2\t3\n"
        "ZCURVE\tTABLE\n\tPt\tFreq\tZreal\tZimag\tZphz\tTemp\n\t#\tHz\tohm\tohm\t°\tdeg C\n"
        + cell.rows("\t{i}\t{f}\t{re}\t{im}\t{deg}\t-327.6").replace(".", ",")
        + "FRACURVE\tTABLE\t1\n\tPt\tT\tV\tI\tA\tB\n\t0\t1\t2\t3\t4\t5\n"
    ).encode("cp1252")


def biologic_text(cell):
    return (
        "BT-Lab ASCII FILE\nNb header lines : 6\n\nfi\t10.0\t10.0\nff\t0.1\t0.1\n"
        "mode\ttime/s\tfreq/Hz\t|Z|/Ohm\tPhase(Z)/deg\tRe(Z)/Ohm\t-Im(Z)/Ohm\tx\tR/Ohm\t\n"
        "3\t0\t0\t0\t0\t0\t0\t0\t0\n" + cell.rows("1\t{i}\t{f}\t{mod}\t{deg}\t{re}\t{nim}\t0\t9")
    )


def mpr(ids, records, version=3):
    header = struct.pack(f"<IB{len(ids)}H", len(records), len(ids), *ids).ljust(
        403 + version, b"\0"
    )
    out = b"BIO-LOGIC MODULAR FILE\x1a".ljust(48) + bytes(4)
    for name, content in ((b"VMP Set", bytes(9)), (b"VMP data", header + b"".join(records))):
        out += b"MODULE" + name.ljust(35) + struct.pack("<II", len(content), version)
        out += b"01/02/24" + content
    return out


def biologic_binary(cell):
    points = zip(cell.f, abs(cell.z), np.angle(cell.z, deg=True), strict=True)
    records = [struct.pack("<BHdfffh", 7, 1, 60.0, *point, 0) for point in points]
    return mpr([1, 2, 131, 4, 32, 36, 35, 999], records)


def zplot(cell):
    return (
        "ZPLOT2 ASCII\n  Data Points: 16\n  Freq(Hz)\tAmpl\tBias\tTime(Sec)\tZ'(a)\tZ''(b)\tGD\n"
        "End Comments\n" + cell.rows("{f}\t0.01\t0\t{i}\t{re}\t{im}\t0")
    )


def z60(cell):
    return (
        '"Z60W Data File: Version 1.1"\n""\n0,2,0,1,0.1,10000\n16\n'
        "\"  Freq (Hz)  Ampl  Bias  Time(Sec)  Z'(a)  Z''(b)  GD\"\n"
        + cell.rows("{f},0,0,0,{re},{im},0")
    )


def versastudio(cell):
    return (
        "<Application>\nName=VersaStudio\n</Application>\n<Segment1>\nType=2\nDefinition=Point #, "
        "Frequency(Hz), E Real, E Imag, Z Real, Z Imag, Z2 Real, Z2 Imag, 0\n0,0,0,0,0,0,0,0\n"
        + cell.rows("{i},{f},1,2,{re},{im},3,4")
        + "</Segment1>\n<Graph1>\nSize=1,2,3\n</Graph1>\n"
    )


def palmsens(cell):
    arrays = {"Frequency": cell.f, "ZRe": cell.z.real, "ZIm": -cell.z.imag}
    values = [{"Description": k, "DataValues": [{"V": v} for v in a]} for k, a in arrays.items()]
    eis = {"DataSet": {"Values": values}}
    session = {"Type": "PalmSens.Session", "Measurements": [{}, eis | {"EISDataList": [eis]}]}
    return (json.dumps(session) + "\ufeff").encode("utf-16")


def zahner(cell):
    f = np.append(cell.f[3:0:-1], cell.f)
    arrays = np.array([f, abs(cell.at(f)), np.angle(cell.at(f))], dtype=">f8")
    return b"\0\0\xff\xff\xff\xfe" + (len(f) - 1).to_bytes(6) + arrays.tobytes() + bytes(40)


def zahner_text(cell):
    f = np.append(cell.f[3:0:-1], cell.f)
    header = "File : a\n\nNumber  Frequency/Hz  Impedance/Ohm  Phase/deg  Significance\n"
    return header + cell.rows("{i}  {f}  {mod}  {deg}  1.0", f)


def ivium(cell):
    scan = "Method={}\n>\x0c\x01\0\nprimary_data\n3\n{}\n"
    return (
        "\0" * 16 + "H\0\0\0\nPeaks=false\n"
        + scan.format("CyclicVoltammetry", "1\n1 2 3")
        + scan.format("Impedance", 16)
        + cell.rows("{re}  {im}\t{f} ")
    )  # fmt: skip


def autolab_fra(cell):
    return "VERSION8.0\n 16\n 1\n" + cell.rows(" {f}\n {re}\n {nim}" + "\n 0.0" * 6)


def digatron(cell):
    return (
        "Battery name;A\n\nStep;Status;Cycle;Voltage;SetFreq;Zreal1;Zimg1;ActFreq;\n"
        ";;;[V];[EIS];[EIS];[EIS];[EIS];\n4;MSG;1;StartFreq: 0.1;;;;;\n"
        + cell.rows(lambda f, z: f"4;EIS;1;3.7;{2 * f};{z.real * 1e3};{z.imag * 1e3};{f};")
    )


def ch_instruments(cell):
    return (
        "May 2, 2024  10:00:00\nA.C. Impedance\nHigh Frequency (Hz) = 1e+4\n\n"
        "Freq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n"
        + cell.rows("{f}, {re}, {im}, {mod}, {deg}")
    )


def hioki(cell):
    header = '"MODEL","IM3536"\n"FREQ","1000","Hz"\n\n"Frequency(Hz)","Z","Rs","PH"\n'
    return header + cell.rows('"{f}","{mod}","{re}","{deg}"')


FORMATS = [
    gamry, biologic_text, biologic_binary, zplot, z60, versastudio, palmsens, zahner, zahner_text,
    ivium, autolab_fra, digatron, ch_instruments, hioki,
]  # fmt: skip


def saved(writer, *arrays, **named):
    file = io.BytesIO()
    writer(file, *arrays, **named)
    return file.getvalue()


def for_scipy(value):
    if isinstance(value, dict):
        return {name: for_scipy(member) for name, member in value.items()}
    if not isinstance(value, list):
        return value
    if isinstance(value[0], dict):
        rows = [tuple(for_scipy(record).values()) for record in value]
        return np.array(rows, dtype=[(name, object) for name in value[0]])
    cells = np.empty(len(value), dtype=object)
    cells[:] = value
    return cells


def mat5(variables):
    return saved(savemat, for_scipy(variables), do_compression=True)


def mat73(variables):
    """MATLAB's layout: arrays transposed, text as UTF-16, cells and struct arrays as references."""

    def links(group, name, items):
        stored = [store(hidden, str(next(names)), item).ref for item in items]
        return group.create_dataset(name, data=[stored], dtype=h5py.ref_dtype)

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, member in value.items():
                store(node, key, member)
        elif isinstance(value, list) and isinstance(value[0], dict):
            node, kind = group.create_group(name), "struct"
            for key in value[0]:
                links(node, key, [record[key] for record in value])
        elif isinstance(value, list):
            node, kind = links(group, name, value), "cell"
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            node, kind = group.create_dataset(name, data=codes), "char"
        else:
            array = np.ascontiguousarray(np.atleast_2d(value).T)
            if array.dtype.kind == "c":
                array = array.view([("real", "f8"), ("imag", "f8")])
            node, kind = group.create_dataset(name, data=array), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    content, names = io.BytesIO(), iter(range(999))
    with h5py.File(content, "w", userblock_size=512) as file:
        hidden = file.create_group("#refs#")
        for name, value in variables.items():
            store(file, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(512) + content.getvalue()[512:]


def npz(variables):
    return saved(np.savez_compressed, **variables)


def analyser(cell, parameter, a, b, raw=False):
    text = f'4294A REV1.11\n"MEASURE PARAMETER: {parameter}"\n'
    extra = ('"Data Real"\t"Data Imag"\t', "9\t9\t") if raw else ("", "")
    for name, values in (("A", a), ("B", b)):
        text += f'\n"TRACE: {name}"\n"FORMAT: LOG"\n\n'
        text += f'"Frequency"\t{extra[0]}"Data Trace Real"\t"Data Trace Imag"\n'
        text += "".join(f"{f}\t{extra[1]}{v}\t0.0\n" for f, v in zip(cell.f, values, strict=True))
    return text


def xls(sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    for title, frame in sheets.items():
        sheet = book.add_sheet(title)
        for row, values in enumerate([list(frame), *frame.to_numpy().tolist()]):
            for column, value in enumerate(values):
                if value == "#DIV/0!":
                    sheet.row(row).set_cell_error(column, value)
                else:
                    sheet.write(row, column, value)
    book.save(file)
    return file.getvalue()
