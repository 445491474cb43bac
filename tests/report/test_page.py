import re
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from comparison.plants import BROKEN, CUBIC, LINEAR, SIGNALS, record

import physid
from physid.report import write_report

NAME, UNIT, TITLE = "<script>a</script> & $b$", r"<u>$\frac{$", "</title><em>R&D</em> for $5"


class Page(HTMLParser):
    """The tags, the text, and by its description the text inside each image, which must be well-formed SVG."""

    def __init__(self, source, folder, **keywords):
        super().__init__()
        self.tags, self.text, self.images = [], "", {}
        write_report(source, folder / "report.html", **keywords)
        self.html = (folder / "report.html").read_text("utf-8")
        self.feed(self.html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, attributes := dict(attributes)))
        if tag == "img":
            svg = ElementTree.fromstring(unquote(attributes["src"].removeprefix("data:image/svg+xml,")))
            self.images.setdefault(attributes["alt"], " ".join(svg.itertext()))

    def handle_data(self, text):
        self.text += text

    def values(self, *keys):
        return [attributes[key] for _, attributes in self.tags for key in keys if key in attributes]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """Several records with gaps, a net of two arguments, a failed model, and markup in every name."""
    labels = {"units": {"x": UNIT}, "time_unit": UNIT}
    train = [record(seed, name=f"<{seed}>$&$", **labels) for seed in range(2)]
    train[0] = train[0].with_signals({"x": np.where(np.arange(200) // 30 == 2, np.nan, train[0]["x"])})
    net = physid.Model("x' = f(x, u)  # <script>", **SIGNALS, nets={"f": {"hidden": [3]}})
    models = {NAME: CUBIC.with_params({"a": {"unit": UNIT}}), "net": net, "broken": BROKEN}
    comparison = physid.compare(models, train, validation=record(2), test=record(3, size=3))
    return Page(comparison, tmp_path_factory.mktemp("page"), title=TITLE)


def test_the_page_needs_no_other_file_and_its_links_lead_somewhere(page):
    assert all(source.startswith("data:") for source in page.values("src"))
    assert set(page.values("href")) <= {f"#{name}" for name in page.values("id")}
    assert "@import" not in page.html and "link" not in dict(page.tags)


def test_the_users_text_stays_text(page):
    assert not {"script", "u", "em"} & dict(page.tags).keys()
    assert all(text in page.text for text in (NAME, UNIT, TITLE, "<1>$&$"))
    assert NAME in page.images["The error of each model"]
    assert all(text in page.images["Training data"] for text in (f"x ({UNIT})", f"time ({UNIT})", "<1>$&$"))


def test_the_page_says_what_won_what_failed_and_what_to_doubt(page):
    assert f"Of 3 models, {NAME} ranks first" in page.text
    assert "The fit cannot start" in page.text
    assert "takes the net f outside the range" in page.text
    assert "30 of x" in page.text
    assert "by the criterion shooting" in page.text and "was chosen, because" in page.text
    assert "weight decay" in page.text
    assert {"What the net f learned", "Validation data", "Test data"} <= page.images.keys()
    assert any(r"\dot{x}" in description for description in page.images)


def test_one_fit_has_a_page_that_no_style_of_the_user_changes(tmp_path):
    result = physid.fit(LINEAR, record(cubic=0))
    page = Page(result, tmp_path)
    estimate = result.params["a"]
    assert f"{estimate.value:.4f} ± {estimate.stderr:.4f}" in page.text
    assert "to which it was fitted" in page.text and "Time constant" in page.text and "Ranking" not in page.text
    assert f"−{estimate.value:.4f} ± {estimate.stderr:.4f}" in page.text  # the pole
    assert "spectral estimate" in page.images["Frequency response"] and "95 % band" in page.images["Step response"]
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert Page(result, tmp_path).html == page.html
        assert matplotlib.rcParams["axes.facecolor"] == "black"


def test_a_model_without_inputs_and_with_a_hidden_state(tmp_path):
    time = 0.1 * np.arange(100)
    x = np.exp(-0.1 * time) * np.cos(2 * time) + 0.01 * np.random.default_rng(0).normal(size=100)
    model = physid.Model("m*x'' = -k*x - c*x'", outputs=["x"], params={"m": 1, "k": 3, "c": 0.1})
    page = Page(physid.fit(model, physid.Data({"x": x}, time=time)), tmp_path)
    assert "x'" in page.images["Hidden states"]
    assert "not identifiable" in page.text and "Inputs:" not in page.text


def test_an_unstable_system_is_shown_as_predictions(tmp_path):
    rng, x, u = np.random.default_rng(0), [0.0], []
    for push in rng.normal(size=600):
        u.append(push - 0.9 * x[-1])
        x.append(1.2 * x[-1] + u[-1])
    data = physid.Data({"u": u, "x": x[:-1] + 0.01 * rng.normal(size=600)}, dt=1)
    model = physid.Model("x[k+1] = a*x + b*u", **SIGNALS, params={"a": 1.1, "b": 0.8})
    page = Page(physid.compare({"m": model}, data[:400], test=data[400:], horizon=10), tmp_path)
    assert "in predictions of up to 10 samples on the test data" in page.text
    assert "each time from an estimated state" in page.text
    assert ("td", {"class": "doubt"}) in page.tags and re.search(r" 0\.18\d+ ± [\d.]+ unstable", page.text)


def test_a_page_is_written_even_if_nothing_could_be_fitted(tmp_path):
    assert "No model could be fitted" in Page(physid.compare({"a": BROKEN, "b": BROKEN}, record()), tmp_path).text
