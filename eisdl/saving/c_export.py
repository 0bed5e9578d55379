"""Export as plain C, checked against the model before the files appear."""

import hashlib
import os
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from eisdl.errors import EisdlError, require_type
from eisdl.saving import c_host
from eisdl.saving.c_text import (
    FINGERPRINT,
    HEADER,
    HELPERS,
    MARK,
    SOURCE,
    braces,
    constant,
    inert,
    string,
    uses,
)
from eisdl.saving.model import CForm, COutput, Model
from eisdl.spectra import Floats, Spectra
from eisdl.writing.atomic import PathLike, atomic_path

# With the file's folder on the include path, a header of such a name would hide the library's.
_SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|newlib|setjmp|"
    "signal|std(arg|bool|def|int|io|lib)|strings?|tgmath|time|unistd|wchar"
)
_FLAG = COutput("FLAG", "1 if the input is out of range and the rest is not to be trusted, else 0")
# Each test vector is the typical spectrum, times a size and the frequency to a small power.
_SIZES, _TILTS = np.array([[1.0], [1.01], [0.98]]), np.array([[0.0], [0.002], [-0.004]])


@dataclass(frozen=True)
class CExport:
    """An exported model. `outputs` names the elements of `out` by their macros.

    `checked_with` is the compiler whose build passed the test vectors, if there was one.
    """

    path: Path
    header: Path
    grid_hz: Floats
    outputs: tuple[str, ...]
    reads_temperature: bool
    constant_bytes: int
    checked_with: str | None


def export_c(model: Model, path: PathLike, *, prefix: str = "eisdl") -> CExport:
    """Write `model` as NAME.c and NAME.h. Every public name in them starts with `prefix`."""
    require_type("model", model, Model)
    require_type("path", path, os.PathLike)
    require_type("prefix", prefix, str)
    source, prefix = Path(path), prefix.removesuffix("_")
    _check_names(source, prefix)
    header, form = source.with_suffix(".h"), model.c_form()
    tables = {name: table for name, table in form.tables.items() if uses(form.code, name)}
    names = [name for name in model.metadata().get("classes", []) if isinstance(name, str)]
    try:
        texts = {
            header: _header(form, names, prefix),
            source: _source(form, names, tables, header.name, prefix),
        }
    except ValueError as error:
        raise EisdlError(f"This {model.kind} model cannot be written as C: {error}.") from error
    fingerprint = hashlib.sha256("".join(texts.values()).encode()).hexdigest()[:8]
    texts = {file: text.replace(FINGERPRINT, fingerprint) for file, text in texts.items()}
    if cc := c_host.compiler():
        with TemporaryDirectory() as scratch:
            for file, text in texts.items():
                Path(scratch, file.name).write_text(text, encoding="ascii")
            if failures := c_host.self_test_failures(cc, Path(scratch, source.name), prefix):
                raise EisdlError(
                    f"The C form of this {model.kind} model fails {failures} of its test vectors "
                    f"when built with {cc}, so it was not written."
                )
    # Neither file is replaced until both are written.
    with atomic_path(source) as new_source, atomic_path(header) as new_header:
        new_source.write_text(texts[source], encoding="ascii")
        new_header.write_text(texts[header], encoding="ascii")
    arrays = [np.asarray(table) for table in tables.values()]
    return CExport(
        path=source,
        header=header,
        grid_hz=form.grid_hz,
        outputs=tuple(f"{prefix.upper()}_{name}" for name in _macros(form)),
        reads_temperature=form.typical_c is not None,
        constant_bytes=sum(array.size * min(array.itemsize, 4) for array in arrays),
        checked_with=cc,
    )


def _check_names(source: Path, prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", prefix) or prefix.upper() == "OUT":
        raise EisdlError(
            f"The prefix is {prefix!r}, but must be a letter and then up to 31 letters, digits "
            "or underscores, and not 'out'."
        )
    if not re.fullmatch(r"\w[\w.-]*\.c", source.name, re.ASCII):
        raise EisdlError(
            f"{source.name!r} is no safe name for a C file. Use letters, digits, - and _, then .c."
        )
    if _SYSTEM_HEADERS.fullmatch(source.stem.lower()):
        raise EisdlError(f"{source.stem}.h is one of C's own headers. Choose another name.")
    header = source.with_suffix(".h")
    if header.is_file() and not header.read_bytes().startswith(MARK.encode()):
        raise EisdlError(f"{header} exists, and is not from eisdl. Choose another name.")


def _macros(form: CForm) -> list[str]:
    names = (re.sub(r"\W", "_", output.name, flags=re.ASCII) for output in (*form.outputs, _FLAG))
    return [f"OUT_{name}" for name in names]


def _class_declarations(names: list[str], prefix: str) -> str:
    """A macro for each class: by its name where C allows that, and else by its number."""
    if not names:
        return ""
    upper = prefix.upper()
    lines = ["", f"/* The numbers that out[{upper}_OUT_ESTIMATE] may hold. */"]
    for index, name in enumerate(names):
        word = name if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) else index
        lines.append(f"#define {upper}_CLASS_{word} {index} /* Class {index} is {inert(name)} */")
    lines += [
        f"#define {upper}_CLASSES {len(names)}",
        "/* Each class's name, in UTF-8. */",
        f"extern const char *const {prefix}_class_names[{upper}_CLASSES];",
    ]
    return "\n".join(lines) + "\n"


def _class_definition(names: list[str], prefix: str) -> str:
    if not names:
        return ""
    items = "".join(f"    {string(name)},\n" for name in names)
    return f"const char *const {prefix}_class_names[{len(names)}] = {{\n{items}}};\n"


def _header(form: CForm, names: list[str], prefix: str) -> str:
    indices = [
        f"#define {prefix.upper()}_{macro} {index} /* {inert(output.meaning)} */"
        for index, (macro, output) in enumerate(
            zip(_macros(form), (*form.outputs, _FLAG), strict=True)
        )
    ]
    return HEADER.substitute(
        mark=MARK,
        fingerprint=FINGERPRINT,
        classes=_class_declarations(names, prefix),
        about="\n".join(f" * {x}" for line in form.about for x in textwrap.wrap(inert(line), 96)),
        prefix=prefix,
        PREFIX=prefix.upper(),
        points=len(form.grid_hz),
        addition=form.addition.declaration.replace("${prefix}", prefix),
        length=len(indices),
        indices="\n".join(["/* What each out[i] is. */", *indices]),
        temperature="temperature_c is "
        + ("not read." if form.typical_c is None else "needed: NaN is a fault."),
    )


def _source(
    form: CForm, names: list[str], tables: dict[str, np.ndarray], header: str, prefix: str
) -> str:
    helpers = ""
    for name, text in reversed(HELPERS.items()):
        helpers = text * uses(form.code + helpers, name) + helpers
    return SOURCE.substitute(
        mark=MARK,
        fingerprint=FINGERPRINT,
        class_names=_class_definition(names, prefix),
        header=header,
        prefix=prefix,
        PREFIX=prefix.upper(),
        points=len(form.grid_hz),
        enumerators=", ".join(f"{macro} = {i}" for i, macro in enumerate(_macros(form))),
        frequencies=braces(form.grid_hz),
        tables="\n".join(constant(name, table) for name, table in tables.items()),
        helpers=helpers,
        code=form.code.replace("${prefix}", prefix),
        more_tests=form.addition.test.replace("${prefix}", prefix),
        broken="0" if form.typical_c is None else "binary_exponent(temperature_c) > 50",
        vectors="\n".join(constant(name, table) for name, table in _vectors(form).items()),
        vector_count=len(_SIZES),
    )


def _vectors(form: CForm) -> dict[str, np.ndarray]:
    relative_hz = form.grid_hz / np.exp(np.log(form.grid_hz).mean())
    z_ohm = form.typical_ohm * _SIZES * (1j * relative_hz) ** _TILTS
    # A circuit of resistors has no Z″, which would count as a fault.
    z_ohm = np.where(np.abs(z_ohm.imag) < 1e-12, z_ohm.real * (1 - 1e-3j), z_ohm)
    z_ohm = z_ohm.astype(np.complex64)
    celsius = (form.typical_c or 0.0) + 0.25 * np.arange(len(z_ohm))
    wanted = form.answers(Spectra.from_arrays(form.grid_hz, z_ohm, {"temperature_c": celsius}))
    absolute, relative = np.array([(o.absolute, o.relative) for o in (*form.outputs, _FLAG)]).T
    return {
        "test_real": z_ohm.real,
        "test_imag": z_ohm.imag,
        "test_celsius": celsius,
        "test_out": wanted,
        "test_tolerance": absolute + relative * np.abs(wanted),
    }
