import os
import platform
import stat
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
from scipy.optimize import minimize

from eisdl import Circuit, Spectra, check, fit
from eisdl.circuits import elements
from eisdl.fitting import covariance, numpy_solver
from eisdl.fitting.kernel import (
    disk_cache,
    elementary,
    fallback,
    inverse,
    ir,
    jit,
    kramers_kronig,
    layout,
    plan,
    run,
)
from eisdl.fitting.kernel.layout import BLOCK
from eisdl.fitting.problem import Limits, Penalty, Problem, to_coordinates, to_parameters
from eisdl.fitting.solver import MEASURE, Effort, solve

BUILT_IN = [
    name for name, e in elements.ELEMENTS.items() if e.formula.__module__ == elements.__name__
]
EVERY_ELEMENT = "-".join(f"{name}1" for name in BUILT_IN)
NESTED = "L0-p(R1-p(R2-Wo1,C1),CPE1,L1-R3)"
TWO_ARC = [0.02, 1e-7, 0.01, 0.5, 0.8, 0.02, 20, 0.85, 300, 0.55]
FINISH = Effort(max_steps=200, tolerance=1e-7, first_damping=0.01)
both_precisions = pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])


@pytest.fixture(autouse=True)
def kernel_on(monkeypatch):
    monkeypatch.delenv("EISDL_COMPILE", raising=False)


def simulate(circuit, typical=None, count=5, points=37, noise=0.01, scale=1.0):
    """A problem whose spectra each have their own grid, and the coordinates that made them."""
    circuit, rng = Circuit(circuit), np.random.default_rng(0)
    if typical is None:
        typical = [{"exponent": 0.7, "H": 1e-4}.get(unit, 0.5) for unit in circuit.units]
    spread = np.where(circuit.is_exponent, 0.03, 0.3)
    parameters = typical * np.exp(spread * rng.normal(size=(count, len(circuit.units))))
    parameters *= scale ** np.array([elements.UNITS[unit][0] for unit in circuit.units])
    frequency = np.logspace(-2, 4, points) * rng.uniform(1, 1.1, (count, 1))
    z = circuit.impedance(parameters, frequency)
    z *= 1 + noise * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape))
    spectra = Spectra.from_arrays(frequency, z)
    problem = Problem.of(circuit, spectra, Limits.of(circuit, None, None), "modulus")
    return problem, to_coordinates(circuit, parameters)


def in_kernel(problem, starts, effort, target=None):
    """With no fallback to NumPy or to float64."""
    made = plan.plan(problem.circuit, target or jit.host(), effort.single)
    return run.solve(made, problem, np.arange(len(starts)), starts, effort)


def assert_steps_like_numpy(problem, starts, single, target=None):
    tolerance = 2e-3 if single else 1e-9
    for steps in 0, 1:
        effort = Effort(steps, 0.0, 1.0, single)
        found = in_kernel(problem, starts, effort, target)
        expected = numpy_solver.solve(problem, np.arange(len(starts)), starts, effort)
        np.testing.assert_allclose(found.coordinates, expected.coordinates, atol=tolerance, rtol=0)
        np.testing.assert_allclose(found.cost, expected.cost, rtol=tolerance)
        norms = np.sqrt(np.einsum("jii->ji", expected.curvature)) + 1e-2
        error = (found.curvature - expected.curvature) / (norms[:, None] * norms[..., None])
        assert np.abs(error).max() < tolerance
    assert (found.coordinates != starts).any()


@both_precisions
@pytest.mark.parametrize("circuit", [EVERY_ELEMENT, NESTED, "two_arc", "R1", "C1"])
def test_a_step_is_numpys(circuit, single):
    problem, truth = simulate(circuit)
    assert_steps_like_numpy(problem, truth + 0.1, single)


@both_precisions
def test_a_users_element_steps_like_numpy(single, monkeypatch):
    def odd(s, r, tau, unused, n):
        return r * (2 + s * tau).log() * (s * tau - 3).sqrt().tanh() / (1 + s * tau) ** n

    element = elements.Element("Odd", ("ohm", "s", "1", "exponent"), odd)
    monkeypatch.setitem(elements.ELEMENTS, "Odd", element)
    problem, truth = simulate("R1-Odd1")
    assert_steps_like_numpy(problem, truth + 0.1, single)


def penalised(walls):
    problem, truth = simulate("two_arc", TWO_ARC)
    rng = np.random.default_rng(1)
    slopes = 3 * rng.normal(size=(5, 10 + walls, 10))
    targets = np.einsum("nkp,np->nk", slopes, truth) + rng.normal(size=(5, 10 + walls))
    return replace(problem, penalty=Penalty.of(slopes, targets, rng.uniform(20, 70, 5))), truth


@both_precisions
@pytest.mark.parametrize("walls", [0, 7])
def test_a_step_under_a_prior_is_numpys(single, walls):
    problem, truth = penalised(walls)
    assert_steps_like_numpy(problem, truth + 0.1, single)


def test_a_fit_under_a_prior_is_scipys_most_probable_point():
    problem, truth = penalised(walls=7)
    found = solve(problem, np.arange(5), truth, FINISH._replace(tolerance=1e-12))
    slopes, targets, numbers = (array[0] for array in problem.penalty)

    def deviance(x):
        z = problem.circuit.impedance(
            to_parameters(problem.circuit, x), problem.omega[0] / 2 / np.pi
        )
        v = slopes @ x - targets
        squares = (v[:10] ** 2).sum() + (v[10:].clip(0) ** 2).sum()
        misfit = (abs(z / problem.z[0] - 1) ** 2).sum() + numbers * 1e-8
        return numbers * np.log(misfit) + 20 * np.log1p(squares)

    bounds = list(zip(problem.lower[0], problem.upper[0], strict=True))
    best = minimize(deviance, truth[0], method="SLSQP", bounds=bounds, tol=1e-12)
    np.testing.assert_allclose(found.coordinates[0], best.x, atol=5e-3)
    assert deviance(found.coordinates[0]) < deviance(truth[0]) - 1


@pytest.mark.parametrize("points", [1, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK])
def test_any_number_of_points_with_dropped_ones_and_fixed_parameters(points):
    problem, truth = simulate("two_arc", TWO_ARC, points=points)
    problem.weight[:, 2::5] = 0
    problem.lower[::2, 3] = problem.upper[::2, 3] = truth[::2, 3]
    assert_steps_like_numpy(problem, truth + 0.1, single=False)
    found = solve(problem, np.arange(5), truth + 0.1, FINISH._replace(single=True))
    np.testing.assert_array_equal(found.coordinates[::2, 3], truth[::2, 3])


@both_precisions
@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.linspace(-80, 80, 999)),
        ("log", np.geomspace(1e-30, 1e30, 999)),
        ("sin", np.linspace(-300, 300, 999)),
        ("cos", np.linspace(-300, 300, 999)),
        ("tanh", np.outer([-1, 1], np.geomspace(1e-20, 1e20, 999)).ravel()),
        ("atan", np.outer([-1, 1], np.geomspace(1e-20, 1e20, 999)).ravel()),
    ],
)
def test_elementary_functions_are_right_to_a_few_roundings(name, x, single):
    x = np.append(x, np.nan).astype(np.float32 if single else np.float64)
    code = ir.Function(ir.POINTER, ir.POINTER, ir.POINTER)
    source, result = (ir.Array(p, ir.Vector(1, single).real) for p in code.arguments[:2])
    with code.loop(0, len(x)) as i:
        result[i] = getattr(elementary, name)(source[i])
    y = np.empty_like(x)
    run._Driver(jit.address(str(code), jit.host()))(x.ctypes.data, y.ctypes.data, None)
    rounding = 8 * np.finfo(x.dtype).eps
    expected = getattr(np, name.replace("atan", "arctan"))(x.astype(np.float64))
    np.testing.assert_allclose(y, expected, rounding, rounding * (name in ("sin", "cos", "log")))


@both_precisions
def test_a_job_depends_on_neither_its_lane_nor_its_neighbours_nor_other_threads(single):
    problem, truth = simulate("two_arc", TWO_ARC)
    problem.z[3, 4] = np.nan
    rng, effort = np.random.default_rng(0), FINISH._replace(single=single)
    rows = rng.integers(5, size=70)
    starts = truth[rows] + rng.normal(size=(70, 10))
    together = solve(problem, rows, starts, effort)
    np.testing.assert_array_equal(np.isnan(together.cost), rows == 3)
    with ThreadPoolExecutor(4) as pool:
        alone = pool.map(lambda j: solve(problem, rows[[j]], starts[[j]], effort), range(70))
        for job, found in enumerate(alone):
            for name, array in vars(found).items():
                np.testing.assert_array_equal(array[0], getattr(together, name)[job])


@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e10])
def test_float32_finds_the_same_minimum_from_microohms_to_gigaohms(scale):
    problem, truth = simulate("two_arc", TWO_ARC, scale=scale)
    found = in_kernel(problem, truth + 0.05, FINISH._replace(single=True))
    np.testing.assert_allclose(found.cost, in_kernel(problem, truth, FINISH).cost, rtol=1e-3)
    assert found.settled.all()


@pytest.mark.parametrize("scale", [1e-20, 1e-5, 1e10, 1e22])
@pytest.mark.parametrize("circuit", ["two_arc", NESTED, "La1-Zarc1-TLMQ1"])
def test_float32_gives_the_right_cost_or_none_anywhere_within_the_bounds(circuit, scale):
    problem, _ = simulate(circuit, count=400, scale=scale)
    shares = np.random.default_rng(0).uniform(-0.1, 1.1, problem.lower.shape)
    starts = problem.lower + shares * (problem.upper - problem.lower)
    expected = in_kernel(problem, starts, MEASURE).cost
    found = in_kernel(problem, starts, MEASURE._replace(single=True)).cost
    given = np.isfinite(found)
    np.testing.assert_allclose(found[given], expected[given], rtol=1e-3)
    redone = solve(problem, np.arange(400), starts, MEASURE._replace(single=True)).cost
    np.testing.assert_allclose(redone, expected, rtol=1e-3)


@pytest.mark.parametrize("compile_", ["0", "1"])
def test_the_curvature_can_be_left_out(compile_, monkeypatch):
    monkeypatch.setenv("EISDL_COMPILE", compile_)
    problem, truth = simulate("two_arc", TWO_ARC)
    found = solve(problem, np.arange(5), truth, FINISH._replace(curvature=False))
    assert found.curvature.shape == (5, 0, 0)
    np.testing.assert_array_equal(found.cost, solve(problem, np.arange(5), truth, FINISH).cost)


def test_241_parameters_step_like_numpy(monkeypatch):
    monkeypatch.setattr(numpy_solver, "_BATCH", 1)
    circuit = "R0-" + "-".join(f"p(R{n},CPE{n})" for n in range(1, 81))
    problem, truth = simulate(circuit, count=2)
    assert_steps_like_numpy(problem, truth + 0.1, single=False)


@both_precisions
@pytest.mark.parametrize("points", [1, BLOCK, 2 * BLOCK + 1])
def test_no_function_writes_past_the_end_of_its_layout(points, single, monkeypatch):
    allocate, guards = layout.allocate, []

    def guarded(vector, count):
        memory, guard = np.split(allocate(vector, count + 1000), [count * vector.bytes])
        guard[:] = 0xA5
        guards.append(guard)
        return memory

    monkeypatch.setattr(layout, "allocate", guarded)
    plain, truth = simulate("two_arc", TWO_ARC, points=points)
    in_kernel(plain, truth, FINISH._replace(single=single))
    problem, truth = penalised(walls=7)
    in_kernel(problem, truth, FINISH._replace(single=single))
    covariance.inverse(np.eye(7)[None])
    check(Spectra.from_arrays(problem.omega / (2 * np.pi), problem.z))
    assert len(guards) == 5
    assert all((guard == 0xA5).all() for guard in guards)


def test_arrays_of_the_wrong_shape_never_reach_the_kernel():
    problem, truth = simulate("two_arc", TWO_ARC)
    with pytest.raises(IndexError):
        solve(problem, np.array([5]), truth[:1], MEASURE)
    with pytest.raises(ValueError, match="broadcast"):
        solve(replace(problem, weight=problem.weight[:, :9]), np.arange(5), truth, MEASURE)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="x86-64 code")
@both_precisions
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"], ids=["SSE2", "AVX2"])
def test_narrower_vectors_step_like_numpy(features, single):
    if not set(features.split(",")) <= {"", *jit.host().features.split(",")}:
        pytest.skip("this CPU cannot run it")
    problem, truth = simulate("R0-La1-p(R1,CPE1)-Wo1")
    target = jit.Target(jit.host().triple, "x86-64", features)
    assert_steps_like_numpy(problem, truth + 0.1, single, target)


def undefined_symbols(code):
    """Read from the symbol table of a 64-bit ELF or Mach-O object."""
    if code[:4] == b"\x7fELF":
        (first,), (count,) = struct.unpack_from("<Q", code, 40), struct.unpack_from("<H", code, 60)
        sections = [struct.unpack_from("<IIQQQQI", code, first + 64 * i) for i in range(count)]
        [(*_, start, size, link)] = [section for section in sections if section[1] == 2]
        symbols = struct.iter_unpack("<I2xH16x", code[start + 24 : start + size])
        strings = sections[link][4]
    else:
        at = 32
        while (command := struct.unpack_from("<6I", code, at))[0] != 2:
            at += command[1]
        _, _, start, count, strings, _ = command
        symbols = struct.iter_unpack("<IxB10x", code[start : start + 16 * count])
    return [code[strings + name :].split(b"\0")[0] for name, section in symbols if not section]


@pytest.mark.parametrize(
    "target",
    [
        ("x86_64-unknown-linux-gnu", "x86-64", ""),
        ("x86_64-apple-darwin", "haswell", "+avx,+avx2,+fma"),
        ("x86_64-pc-windows-msvc", "skylake-avx512", "+avx,+avx512f"),
        ("aarch64-unknown-linux-gnu", "generic", ""),
        ("arm64-apple-darwin", "apple-m1", ""),
        ("aarch64-pc-windows-msvc", "generic", ""),
    ],
    ids=lambda target: target[0],
)
def test_code_for_each_platform_needs_no_outside_symbol(target, monkeypatch):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target, sources = jit.Target(*target), set()
    try:
        llvm.Target.from_triple(target.triple)
    except RuntimeError:
        pytest.skip("this build of llvmlite lacks the target")
    monkeypatch.setattr(plan, "_address", lambda source, _: sources.add(source) or 0)
    for single in False, True:
        plan.plan(Circuit("La1-Wo1"), target, single)
    plan.plan(Circuit("p(R1-Wo1,CPE1)-p(R2,C2)-Ws3"), target, False)
    assert len(sources) >= 11
    # Windows has large stack frames probed, by a function that `jit` takes from ntdll.
    supplied = {b"__chkstk"} if "windows" in target.triple else set()
    vector = target.vector(False)
    others = [kramers_kronig.source(vector, shared, 1e-5) for shared in (False, True)]
    others.append(inverse.source(vector))
    for source in (*sources, *others):
        assert set(undefined_symbols(jit.object_code(source, target))) <= supplied
    outside = "declare void @other()\ndefine void @entry() {\ncall void @other()\nret void\n}"
    assert b"other" in b"".join(undefined_symbols(jit.object_code(outside, target)))


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """The sources that get compiled, with an empty cache in `tmp_path`."""
    sources, object_code = [], jit.object_code
    monkeypatch.setattr(disk_cache, "user_cache_path", lambda _: tmp_path)
    monkeypatch.setattr(jit, "object_code", lambda *a: sources.append(a[0]) or object_code(*a))
    return sources


def stored_number(number):
    code, out = ir.Function(ir.POINTER, ir.POINTER, ir.POINTER), np.zeros(1)
    ir.Array(code.arguments[0], "double")[0] = number
    run._Driver(jit.address(str(code), jit.host()))(out.ctypes.data, None, None)
    return out[0]


def test_the_cache_is_used_and_a_damaged_file_is_replaced(compiled, tmp_path):
    assert stored_number(1.5) == stored_number(1.5) == 1.5
    assert len(compiled) == 1
    [path] = (tmp_path / "kernels").iterdir()
    whole = path.read_bytes()
    for damaged in b"", whole[:-9], whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]:
        path.write_bytes(damaged)
        assert stored_number(1.5) == 1.5
        assert path.read_bytes() == whole


def test_a_cache_that_cannot_be_written_is_no_obstacle(compiled, tmp_path):
    (tmp_path / "kernels").write_text("a file in the folder's place")
    assert stored_number(2.5) == 2.5


posix = pytest.mark.skipif(os.name == "nt", reason="needs owners and modes")


@posix
def test_the_cache_is_private_under_any_umask(compiled, tmp_path):
    folder = tmp_path / "kernels"
    before = os.umask(0)
    try:
        folder.mkdir()
        stored_number(3.5)
    finally:
        os.umask(before)
    assert [stat.S_IMODE(p.stat().st_mode) for p in (folder, *folder.iterdir())] == [0o700, 0o600]


@posix
@pytest.mark.parametrize("fault", ["group", "world", "link", "pipe", "file's owner", "owner"])
def test_an_entry_that_others_could_have_written_is_ignored(fault, compiled, tmp_path, monkeypatch):
    disk_cache.write("key", b"code")
    assert disk_cache.read("key") == b"code"
    path, other = tmp_path / "kernels" / "key.bin", tmp_path / "other"
    if fault in ("group", "world"):
        path.chmod(0o620 if fault == "group" else 0o602)
    elif fault in ("link", "pipe"):
        path.rename(other)
        path.symlink_to(other) if fault == "link" else os.mkfifo(path)
    elif fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    elif os.geteuid() == 0:
        os.chown(path, 12345, -1)
    else:
        pytest.skip("only root can give a file away")
    assert disk_cache.read("key") is None
    disk_cache.write("key", b"new")
    assert disk_cache.read("key") == (None if fault == "owner" else b"new")
    assert not other.exists() or other.read_bytes().endswith(b"code")


@pytest.mark.parametrize(
    "home", [lambda _: Path("~nobody-at-all").expanduser(), lambda _: Path("~")]
)
def test_without_a_home_only_the_cache_is_lost(home, tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "user_cache_path", home)
    monkeypatch.chdir(tmp_path)
    assert stored_number(4.5) == 4.5
    assert not list(tmp_path.iterdir())


def test_every_function_falls_back_if_llvmlite_changes(compiled, monkeypatch, caplog):
    monkeypatch.delattr(llvm, "create_new_module_pass_manager")
    monkeypatch.setattr(plan, "_address", jit.address)
    monkeypatch.setattr(run, "_plans", {})
    monkeypatch.setattr(run, "_load", run._load.__wrapped__)
    fallback._advise.cache_clear()
    assert run.compiled(inverse.source) is None
    assert "create_new_module_pass_manager" in caplog.text
    hertz = np.geomspace(1e4, 0.1, 20)
    spectra = Spectra.from_arrays(hertz, [2 + 3 / (1 + 0.01j * hertz)])
    [row] = fit(spectra, "R0-p(R1,C1)").itertuples()
    assert (row.R0, row.R1, row.lin_kk) == (pytest.approx(2), pytest.approx(3), "pass")
    assert caplog.text.count("Fits run in NumPy") == 1


def test_circuits_share_the_code_of_their_parts():
    first, second = (
        run.plan_for(Circuit(text), False).stages[:, 0]
        for text in ("R0-p(R1,CPE1)", "p(R7,CPE3)-p(R8,CPE4)-R9")
    )
    assert list(second[:3]) == [first[1], first[1], first[0]]


def test_the_fallback_names_its_cause_once(monkeypatch, caplog):
    def refuse():
        raise OSError("cannot allocate executable memory.")

    monkeypatch.setattr(jit, "host", refuse)
    fallback._advise.cache_clear()
    for _ in range(2):
        problem, truth = simulate("R0-C1", noise=0)
        found = solve(problem, np.arange(5), truth + 0.3, FINISH)
        np.testing.assert_allclose(found.coordinates, truth, atol=1e-6)
    assert caplog.text.count("cannot allocate executable memory") == 1


def test_the_threads_floating_point_mode_is_put_back():
    problem, truth = simulate("R1")
    solve(problem, np.arange(5), truth, MEASURE)
    assert (np.array([1e-300]) * 1e-10).view(np.int64)[0] > 0


@pytest.mark.parametrize("size", [1, 7, 30])
def test_the_inverse_matches_lapack(size, monkeypatch):
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(9, 2 * size + 3, size)) * 10 ** rng.uniform(-4, 4, size)
    curvature = jacobian.mT @ jacobian
    expected = np.linalg.inv(curvature).diagonal(axis1=1, axis2=2)
    for compile_ in "10":
        monkeypatch.setenv("EISDL_COMPILE", compile_)
        found = covariance.inverse(curvature).diagonal(axis1=1, axis2=2)
        np.testing.assert_allclose(found, expected, rtol=1e-6)
