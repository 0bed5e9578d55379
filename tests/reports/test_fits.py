import json
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl.circuits.elements import ELEMENTS, Element
from eisdl.reports.browser import MOST_POINTS, MOST_SPECTRA, sample
from eisdl.reports.parts import placed_parts
from eisdl.reports.schematic import schematic

MARKUP = "</script><!--<b>$x$ %{y} &amp;</b>"
FREQUENCY_HZ = np.geomspace(1e4, 0.1, 21)


@pytest.fixture(scope="module")
def batch():
    """Four spectra of two circuits. The second has a 10% spike; the last is short and unfitted."""
    r0 = np.array([2.0, 3.0, 4.0, np.nan])
    s = 2j * np.pi * FREQUENCY_HZ
    z = np.nan_to_num(r0, nan=1)[:, None] + 1 / (1 + s * 0.01)
    z[0] += s * 2e-7
    z[1, 8] /= 0.9
    frequency = np.tile(FREQUENCY_HZ, (4, 1))
    z[3, 1:] = frequency[3, 1:] = np.nan
    labels = {"spectrum": ["007", MARKUP, "c", "d"], "cell": [MARKUP, "06", "06", None]}
    labels |= {"cycle": [10, 20, 30, 40], MARKUP: [4e-12, 3e-12, 2e-12, 1e-12]}
    spectra = eisdl.Spectra.from_arrays(frequency, z, labels)
    columns = {"circuit": ["R0-L0-p(R1,C1)"] + 3 * ["R0-p(R1,C1)"]}
    columns |= {"R0": r0, "R0_stderr": [0.1, 0.2, np.inf, np.nan], "L0": [2e-7] + 3 * [np.nan]}
    columns |= {"R1": r0 / r0, "C1": 0.01 * r0 / r0, "residual_pct": [0.2, 2, 0.1, np.nan]}
    columns |= {"converged": [True, True, True, False], "cause": ["", "", "", "too few points"]}
    columns |= {"unidentifiable": ["", "", "R0", ""], "dropped_hz": ["", "100", "", ""]}
    return spectra, spectra.with_results(columns | {"chi_squared": [3e-9, 1, 1, np.nan]})


@pytest.fixture
def page():
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        yield browser.new_page(viewport={"width": 1200, "height": 1200})
        browser.close()


@pytest.mark.slow
def test_a_reader_steps_sorts_and_zooms_offline(batch, page, tmp_path):
    path, errors, requests = tmp_path / "fits.html", [], []
    eisdl.plot_fits(*batch, path)
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    page.wait_for_selector("#browser[aria-busy=false]")

    def shown():
        return page.text_content("#name").removeprefix("Spectrum ")

    def traces(plot, name):
        return [x for x in page.evaluate(f"{plot}.data") if x.get("name") == name]

    def span():
        return np.ptp(page.evaluate("nyquist.layout.xaxis.range"))

    assert shown() == "007"
    assert "L0\t2e-7" in page.inner_text("#values")
    assert "chi_squared: 3e-9" in page.text_content("#details")
    assert traces("nyquist", "fit")[0]["y"][-1] == pytest.approx(-0.01097, rel=1e-3)
    assert page.evaluate("diagram.decode().then(() => diagram.naturalWidth)") > 100
    assert page.locator("#trend .legendtext").all_text_contents()[:2] == ["06", MARKUP[:30]]
    assert traces("trend", "06")[0]["error_y"]["array"] == [0.2, None]
    bars = page.locator("#trend .errorbar path").evaluate_all("x => x.map(y => y.getBBox().height)")
    assert bars == pytest.approx([bars[0], 0, bars[0] / 2], rel=0.01) and bars[0] > 10

    page.click("#next")
    assert shown() == MARKUP
    assert "L0" not in page.inner_text("#values")
    real, imaginary = traces("bode", "dropped")[-2:]
    assert real["x"] == pytest.approx([100])
    assert np.hypot(real["y"], imaginary["y"]) == pytest.approx([10], rel=1e-4)
    assert traces("bode", "real residual")[0]["y"] == pytest.approx(np.zeros(20), abs=1e-6)
    page.keyboard.press("ArrowRight")
    assert "not identifiable" in page.inner_text("#values")

    page.select_option("#sort", label="residual, worst first")
    assert (shown(), page.text_content("#notes")) == ("d", "Not fitted: too few points")
    page.fill("#slider", "2")
    assert shown() == "007"

    page.select_option("#against", MARKUP)
    assert page.text_content("#trend .xtitle") == MARKUP
    point = page.locator("#trend .point").first
    point.hover(force=True)
    assert page.text_content("#trend .hovertext").startswith(MARKUP)
    point.click(force=True)
    assert shown() == MARKUP
    page.wait_for_function("() => trend.layout.annotations[0].y == 3")

    whole, box = span(), page.locator("#nyquist").bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 150)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 250, steps=3)
    page.mouse.up()
    page.wait_for_function("() => !nyquist.layout.xaxis.autorange")
    zoomed = span()
    assert zoomed < whole / 2
    page.click("#next")
    assert span() == pytest.approx(zoomed, rel=0.1)
    page.click("#previous")
    page.click("#reset")
    assert span() == pytest.approx(whole, rel=0.1)
    assert not errors
    assert requests == [path.as_uri()]


def test_labels_and_small_values_reach_the_page_whole(batch, tmp_path):
    eisdl.plot_fits(*batch, tmp_path / "fits.html", "auto")
    text = (tmp_path / "fits.html").read_text("utf-8")
    assert "<b>" not in text
    data = json.loads(re.search('type="application/json">(.*?)</script>', text)[1])
    columns = {column["name"]: column["values"] for column in data["columns"]}
    assert columns[MARKUP] == [4e-12, 3e-12, 2e-12, 1e-12]
    assert columns["R0_stderr"] == [0.1, 0.2, "inf", None]


def test_spectra_with_no_point_in_a_window_are_shown(batch, tmp_path):
    eisdl.plot_fits(batch[0].window(1, 1000), batch[1], tmp_path / "fits.html")
    assert "3 of 4 fits converged" in (tmp_path / "fits.html").read_text("utf-8")


def test_the_wrong_circuit_is_refused(batch, tmp_path):
    with pytest.raises(eisdl.EisdlError, match="no column W1"):
        eisdl.plot_fits(*batch, tmp_path / "fits.html", "randles")


@pytest.mark.parametrize(("points", "count"), [(5, MOST_SPECTRA), (300, MOST_POINTS // 300)])
def test_a_sample_keeps_the_worst_fits_however_many_failed(points, count):
    spectra = eisdl.Spectra.from_arrays(np.arange(1, points + 1), np.ones((6000, points)))
    residual = np.random.default_rng(1).permutation(6000).astype(float)
    residual[residual < 3000] = np.nan
    fits = pd.DataFrame({"residual_pct": residual, "converged": np.isfinite(residual)})
    rows, statement = sample(spectra, fits)
    assert len(set(rows)) == len(rows) == count
    assert set(range(6000 - count // 10, 6000)) <= set(residual[rows])
    assert np.isnan(residual[rows]).sum() >= count // 10
    assert f"{count:,} of the 6,000" in statement


def test_the_diagram_places_nested_parts_and_a_users_element(monkeypatch):
    monkeypatch.setitem(ELEMENTS, "Mine", Element("Mine", ("ohm",), lambda s, r: r))
    circuit = eisdl.Circuit("R0-p(C1,R1-p(R2,Mine2,La2))-Wo3")
    labels = ElementTree.fromstring(schematic(circuit)).findall(".//{*}text")
    x, y = ({"".join(t.itertext()): float(t.get(axis)) for t in labels} for axis in "xy")
    assert x["R0"] < x["R1"] < x["C1"] < x["R2"] < x["Wo3"]
    assert x["R2"] == pytest.approx(x["Mine2"])
    assert y["C1"] < y["R2"] < y["Mine2"] < y["La2"]


def test_each_part_starts_where_the_faster_ones_end():
    circuit = eisdl.Circuit("W0-p(R1,C1)-R0-p(R2,C2)-L0")
    values = np.array([0.01, 4, 0.025, 1, 2, 5e-5, 1e-7])
    tail, slow, ohmic, fast, leads = placed_parts(circuit, values, np.geomspace(1e-3, 1e6, 60))
    np.testing.assert_allclose([ohmic.real, leads.real], 1)
    ends = [*fast[[-1, 0]].real, *slow[[-1, 0]].real, tail[-1].real]
    assert ends == pytest.approx([1, 3, 3, 7, 7], rel=1e-3)


@pytest.mark.slow
def test_a_line_joins_one_cell_at_one_condition(page, tmp_path):
    index = pd.MultiIndex.from_product([["a", "b"], [30, 10, 20], [20, 80]])
    labels = index.to_frame(index=False, name=["cell", "cycle", "soc"])
    labels["temperature_c"] = 25 + np.arange(12) % 5 / 10
    labels["soh"] = 100 - labels["cycle"] / 10
    r1 = (labels["cycle"] + labels["soc"] + 100 * (labels["cell"] == "b")).to_numpy()
    z = 1 + r1[:, None] / (1 + 2j * np.pi * FREQUENCY_HZ * 1e-4 * r1[:, None])
    spectra = eisdl.Spectra.from_arrays(FREQUENCY_HZ, z, labels)
    fits = eisdl.fit(spectra, "R0-p(R1,C1)").assign(pooled=["C1"] + [""] * 11)
    eisdl.plot_fits(spectra, fits, tmp_path / "fits.html", "R0-p(R1,C1)")
    page.goto((tmp_path / "fits.html").as_uri())
    page.wait_for_selector("#browser[aria-busy=false]")

    def first_line():
        return [y and round(1e4 * y) for y in page.evaluate("trend.data[0].y")]

    page.select_option("#quantity", "R1_tau_s")
    assert first_line() == [30, 40, 50, None, 90, 100, 110, None]
    assert page.evaluate("trend.data[2].marker.symbol")[:2] == ["circle-open", "circle"]
    assert "rests on the batch" in page.inner_text("#values")
    page.select_option("#condition", "soc 80")
    assert first_line() == [90, 100, 110, None]
    page.select_option("#against", "soc")
    assert first_line() == [50, 110, None, 30, 90, None, 40, 100, None]
    arc = page.evaluate("nyquist.data[1]")
    assert (arc["name"], max(arc["y"])) == ("p(R1,C1)", pytest.approx(25, rel=0.01))
