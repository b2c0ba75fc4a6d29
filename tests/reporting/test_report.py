"""A scorecard's HTML report, as text and in a real browser."""

import pickle
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import close, quiet
from readouts import LONG, LOOKS, MARKUP, card_of, full_card, market

from twoway_reg import DesignError, Ratio, scorecard

pytest.importorskip("matplotlib")


def body_of(page):
    """Parse the page as XML, which also shows that every element is closed."""
    body = page[page.index("<body>") : page.rindex("</html>")]
    return ElementTree.fromstring(re.sub(r"(<img [^>]*)>", r"\1/>", body))


def words(element):
    return " ".join("".join(element.itertext()).split())


def of_class(element, name):
    return [child for child in element.iter() if name in child.get("class", "").split()]


@pytest.fixture(scope="module")
def card():
    return card_of(primary="spend", looks=LOOKS, subgroups="region", buyer_fraction=0.5)


@pytest.fixture(scope="module")
def body(card):
    return body_of(card.report())


def test_it_has_every_section_and_folds_the_technical_ones(body):
    assert [words(heading) for heading in body.iter("h2")] == [
        "In short",
        "The experiment",
        "Checks",
        "Results",
        "What a launch would do",
        "By the buyers' region",
        "Over time",
    ]
    folded = [words(details[0]) for details in body.iter("details") if "open" not in details.attrib]
    assert folded[-2:] == ["The interaction", "Technical notes"]
    for fact in ("2025-03-01 up to, but not including, 2025-03-29", "300 treated", "30,000"):
        assert fact in words(body)
    assert "Not checked Was the planned share of sellers treated?" in words(body)
    assert len(list(body.iter("img"))) == 3


def test_each_row_writes_and_draws_the_figure_of_the_tables(card, body):
    alpha = 0.05 / len(LOOKS)
    lifts = card.lifts(alpha).loc["spend"]
    expected = [lifts.iloc[0], card.launch(alpha).loc["spend", "launch"], *lifts.iloc[1:3].iloc]
    rows = of_class(of_class(body, "metric")[0], "row")
    values, places = [], []
    for row, figures in zip(rows, expected, strict=True):
        written = [float(text) for text in re.findall(r"([-+\d.]+)%", words(row))]
        values += list(figures[["estimate", "conf_low", "conf_high"]])
        close(written, 100 * np.array(values[-3:]), atol=0.051)
        close(float(words(row).split()[-1]), figures["p_adjusted"], atol=1e-3)
        assert ("Up" in words(row)) == (figures["p_adjusted"] < 0.05)
        zero, interval, mark = of_class(row, "bar")[0]
        places += [mark.get("x"), interval.get("x1"), interval.get("x2")]
    positions = [float(place.rstrip("%")) for place in [*places, zero.get("x1")]]
    close(positions, 100 * (np.array([*values, 0]) - min(values)) / np.ptp(values), atol=0.01)


def test_a_range_that_leaves_out_zero_is_no_win_without_its_adjusted_p_value():
    card = card_of({f"kind {k}": f"count(where=kind == {k})" for k in range(20)})
    p_values = card.lifts().xs("total", level="effect")["p_value"]
    blocks = of_class(body_of(card.report(alpha=1.5 * p_values.min())), "metric")
    block = blocks[p_values.argmin()]
    assert words(block[0]) == p_values.idxmin()
    assert "Not clear †" in words(block)
    assert "† This range leaves out zero" in words(block)


def test_in_short_names_the_metrics_that_are_in_doubt_or_were_not_judged():
    metrics = {"spend": "spend", "new": "new", "none": Ratio("spend", "count(where=kind < 0)")}
    [short] = of_class(body_of(card_of(metrics).report()), "short")
    assert "Clearly up: spend, new. Could not be judged: none." in words(short)
    assert "read the warnings below on new, none." in words(short)


def test_every_warning_is_repeated():
    events, reading = market(buyers=12, sellers=8, rows=150)
    metrics = ["spend", "new", Ratio("spend", "count(where=seller == 12)"), "I(kind == 2)"]
    with pytest.warns(UserWarning) as raised:
        card = scorecard(events, metrics, looks=LOOKS[:2], cov_type="refined", **reading)
    text = words(body_of(card.report()))
    assert len(raised) > 3
    for warning in raised:
        assert re.sub(r"^Metrics? .*?['\"]\. ", "", str(warning.message)) in text


@pytest.mark.thorough
def test_names_stay_text_and_a_saved_card_gives_the_same_page(tmp_path):
    card = full_card(2)
    page = card.report(tmp_path / "page.html", title=f"{MARKUP} ✓")
    assert (tmp_path / "page.html").read_bytes().decode("utf-8") == page
    assert "<script" not in page
    assert re.findall(r'(?:src|href)="(?!data:)', page) == []
    assert words(body_of(page).find(".//h1")) == f"{MARKUP} ✓"
    assert pickle.loads(pickle.dumps(card)).report(title=f"{MARKUP} ✓") == page
    with pytest.raises(DesignError, match="path must name a file"):
        card.report(0.1)


@pytest.mark.parametrize("cov_type", ["guarded", "twoway", "liu"])
def test_more_arms_and_other_estimators(grid, cov_type):
    arms = {} if cov_type == "liu" else {"buyer_treatment": "wb3"}
    with quiet():
        card = scorecard(
            grid.eval("z = y + 20"), ["z", "y"], primary="z", cov_type=cov_type, **arms
        )
    text = words(body_of(card.report()))
    assert ("(buyers: 2, sellers: 1)" in text) == bool(arms)
    assert not re.search(r"\b(nan|None)\b", text + str(card))


#: Finds the elements that stick out of the page, and the parts of a row that overlap.
FAULTS = """() => {
    const faults = [];
    const width = document.documentElement.clientWidth;
    for (const element of document.querySelectorAll("main *")) {
        const box = element.getBoundingClientRect();
        const spills = element.scrollWidth > element.clientWidth + 1 && !element.closest("svg");
        if (box.left < 0 || box.right > width || spills) faults.push(element.outerHTML);
    }
    for (const row of document.querySelectorAll(".row")) {
        const boxes = [...row.children].map(child => child.getBoundingClientRect());
        if (boxes[1].width < 80) faults.push("a short bar: " + row.textContent);
        boxes.forEach((a, k) => boxes.slice(0, k).forEach(b => {
            const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
            const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
            if (across > 1 && down > 1) faults.push("an overlap: " + row.textContent);
        }));
    }
    for (const image of document.images) if (!image.naturalWidth) faults.push("a broken picture");
    return faults;
}"""


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 30])
def test_in_a_browser(tmp_path, count):
    playwright = pytest.importorskip("playwright.sync_api", reason="needs the 'dev' extra")
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("needs Chromium")
    path = tmp_path / "report.html"
    full_card(count).report(path, title=MARKUP)

    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        happenings = []
        page.on("request", lambda request: happenings.append(request.url))
        page.on("console", lambda message: happenings.append(message.text))
        page.on("dialog", lambda dialog: happenings.append(dialog.message))
        page.goto(path.as_uri())
        assert page.title() == page.inner_text("h1") == MARKUP
        assert LONG in page.inner_text("main")

        notes = page.get_by_text("Variance: guarded")
        assert not notes.is_visible()
        page.get_by_text("Technical notes", exact=True).click()
        assert notes.is_visible()
        page.evaluate("document.querySelectorAll('details').forEach(part => part.open = true)")
        for media, width in [("screen", 1280), ("screen", 880), ("screen", 360), ("print", 680)]:
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate(FAULTS) == [], (media, width)
        assert page.pdf(format="A4").startswith(b"%PDF")
        assert [text for text in happenings if not text.startswith("data:")] == [path.as_uri()]
