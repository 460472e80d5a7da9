"""The report, plots and CSV, with subjects whose names look like code."""

import base64
import csv
import io
import re
import tomllib
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

import magistan
from magistan.results.report.figures import telling_subjects
from magistan.spec.writer import model_text


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_the_report_is_whole_and_names_stay_text(bolus, bolus_sections, run, tmp_path):
    bolus.save(tmp_path)
    run("report", tmp_path)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and all(re.match("#|data:", link) for link in page.links)
    assert {"<script>", "These data are simulated.", model_text(bolus_sections).strip()} < set(page.texts)
    for wanted in ("left out, because the prediction is exactly zero", "108 rows read", "model {", "AIC"):
        assert any(wanted in text for text in page.texts)
    images = [base64.b64decode(link.split(",")[1]) for link in page.links if link.startswith("data:")]
    assert len(images) >= 6
    assert {"<script>", "$x^$", "患者"} < set(ElementTree.fromstring(images[0]).itertext())


def test_another_file_is_not_overwritten_by_a_report(bolus, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(magistan.InputError, match="not a report that magistan wrote"):
        bolus.report(tmp_path / "report.html")


def test_the_model_is_shown_as_a_model_file():
    sections = {"equations": {"größe": '-k * (sex == "m")'}, "random": {"correlated": [["a", "b"]]}}
    sections["parameters"] = {"k": {}, "a": {"random": True, "guess": 1e-7}}
    assert tomllib.loads(model_text(sections)) == sections


def test_a_notebook_gets_the_table(bolus):
    assert {"Fixed effects", "cl_kg", "95% interval"} < set(Page(bolus._repr_html_()).texts)


def test_csv_holds_no_formula(bolus, run, tmp_path):
    bolus.save(tmp_path)
    window = ["--of", "conc", "--from", 0, "--to", 6, "--csv"]
    for command in (["predict", tmp_path, "--at", 1], ["exposure", tmp_path, *window]):
        header, *rows = csv.reader(io.StringIO(run(*command, "--draws", 40).stdout))
        assert header[0] == "subject" and {"'=1+1", "<script>", "患者"} < {row[0] for row in rows}
        assert not any(cell.startswith("=") for row in rows for cell in row)


def test_plots_draw_the_tables(theophylline):
    matplotlib.use("agg")
    from matplotlib import pyplot

    curves = theophylline.plot(subjects=[1, 2], names=["conc", "gut"], until=30, log=True)
    assert [axes.get_title("left") for axes in curves.axes] == ["1: conc", "1: gut", "2: conc", "2: gut"]
    line = curves.axes[0].lines[1]
    assert line.get_xdata()[-1] == 30 and line.get_ydata().max() == pytest.approx(10.33, abs=0.03)
    points = theophylline.plot("goodness").axes[1].lines[0]
    np.testing.assert_array_equal(points.get_xdata(), theophylline.residuals().ipred)
    assert theophylline.plot("predictive_check").axes[0].get_ylabel() == "conc, prediction-corrected"
    pyplot.close("all")


def test_a_large_study_shows_the_subjects_that_fit_worst(theophylline):
    residuals = theophylline.residuals()
    worst = (residuals.iwres**2).groupby(residuals.subject).mean().nlargest(2).index
    shown = telling_subjects(theophylline._fitted, 4)
    assert len(shown) == 4 and set(worst) < set(shown)
