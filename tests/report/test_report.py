"""The report: its answers, and the page that holds them."""

import base64
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_arcokrig as bac
from bayes_arcokrig.analysis.validation.whole_values import ValidationScope
from bayes_arcokrig.errors import ignoring, noting, warn
from bayes_arcokrig.report import accuracy, benefit, findings, page, pictures
from bayes_arcokrig.report.layout import Picture, Report, default_style

X, APART = np.split(np.random.default_rng(0).random((48, 2)), [40])
NAMES = ["<b>x</b>", "$a_{1$"]


def low(x):
    return np.sin(12 * x[:, 0]) + 0.1 * x[:, 1] ** 2


def high(x):
    return 2 * low(x) + 0.3 * np.sin(2 * x[:, 0] + x[:, 1])


LEVELS = [(X, low(X)), (X[:9], high(X[:9]))]
SIMPLE = {"kernel": "matern52", "nugget": False}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(html)
        self.text = " ".join(text for _, text in self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append((self.tags[-1], data))


def quietly(make):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return make()


def mode(levels, **options):
    return quietly(lambda: bac.Cokriging(levels, **SIMPLE | options).optimize(seed=0, effort=1))


@pytest.fixture
def without_plots(monkeypatch):
    def draw(self, section, caption, *_, **__):
        self.pictures[section].append(Picture(caption))

    monkeypatch.setattr(Report, "draw", draw)


@pytest.fixture(scope="module")
def fit():
    pairs = [(pd.DataFrame(x, columns=NAMES), pd.Series(y, name="=1+1 流")) for x, y in LEVELS]
    return bac.fit(dict(zip(["a/b", "<script>"], pairs, strict=True)), seed=0, **SIMPLE)


@pytest.fixture(scope="module")
def written(fit, tmp_path_factory):
    path, mine = tmp_path_factory.mktemp("report") / "report.html", plt.figure()
    before = plt.get_fignums()
    bac.report.write(fit, path)
    assert plt.get_fignums() == before
    plt.close(mine)
    return Page(path.read_text(encoding="utf-8"))


def test_the_page_needs_no_other_file(written):
    images = [link for link in written.links if link != "data:,"]
    assert len(images) == 11
    for link in images:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,"))[:4] == b"\x89PNG"
    assert "url(" not in written.text


def test_names_stay_text(written):
    assert not {"b", "script"} & set(written.tags)
    cells = {text for tag, text in written.texts if tag == "td"}
    assert cells >= {*NAMES, "a/b", "<script>"}
    assert ("h1", "Emulator of =1+1 流") in written.texts


def test_the_page_opens_with_the_four_answers(fit, written):
    start = written.text[: written.text.index("Left-out runs")]
    rmse = bac.score(fit.loo(), LEVELS[1][1]).rmse
    assert "Did it converge? Yes." in start
    assert f"the typical error is {rmse:.3g}," in start
    alone = fit.compare().expensive_only["rmse"]
    assert f"{rmse:.3g} with them and {alone:.3g} without" in start
    assert "Which inputs matter? <b>x</b> (100%)." in start


@pytest.mark.parametrize(
    "make",
    [
        lambda: bac.fit(LEVELS, chains=2, target_ess=50, **SIMPLE),
        lambda: bac.Cokriging(
            LEVELS,
            kernel=[bac.Candidates("matern32", bac.PowerExponential(1.5)), "gaussian"],
            prior=bac.JointlyRobust(0.2),
            scale=[2],
        ).optimize(seed=3),
        lambda: bac.Cokriging(LEVELS, kernel="matern32").condition([[0.2, 3], [1, 2, 0.01]]),
    ],
)
def test_the_code_on_the_page_reproduces_the_fit(make):
    fit, scope = quietly(make), {"levels": LEVELS}
    quietly(lambda: exec(page.code(fit), scope))
    assert_allclose(scope["fit"].predict(APART).std, fit.predict(APART).std, rtol=1e-9)


@pytest.mark.parametrize(
    ("difference", "tone", "headline"),
    [
        (-0.3, "good", "Yes."),
        (-0.15, "good", "Probably."),
        (0.05, "neutral", "No clear difference."),
        (0.15, "doubtful", "Probably not."),
        (0.3, "bad", "No, they made it worse."),
    ],
)
def test_the_benefit_is_judged_in_standard_errors(difference, tone, headline):
    columns = ["cokriging", "expensive_only", "difference", "difference_se"]
    table = pd.DataFrame([[1 + difference, 1, difference, 0.1]] * 2, ["rmse", "crps"], columns)
    assert benefit.answer({"": table})[:2] == (tone, headline)


def test_noise_is_predicted_poorly():
    noise = np.random.default_rng(1).normal(size=40)
    answers = list(findings.examine(mode([(X, noise)], nugget=True)).answers.values())
    assert (answers[1].tone, answers[1].headline[:6]) == ("bad", "Poorly")
    assert answers[2].headline == "There are none."


@pytest.mark.parametrize(("misses", "too_short"), [(4, False), (5, True)])
def test_too_many_misses_are_called_so(misses, too_short, monkeypatch):
    # Of 40 right intervals, 4 or more miss with probability 0.14, and 5 or more with 0.048.
    fit = mode(LEVELS[:1])
    moved = X + 0.1 * (np.arange(40) < misses)[:, None]
    monkeypatch.setattr(fit, "loo", lambda: fit.predict(moved))
    _, headline, detail, step = findings._accuracy(findings.Findings(fit, []))
    assert f"held {40 - misses} of the 40 runs" in detail
    assert ("intervals are too short" in headline) == too_short
    assert ("wider margin" in step) == too_short


@pytest.mark.usefixtures("without_plots")
def test_a_fit_that_did_not_converge_says_so_first():
    fit = quietly(lambda: bac.fit(LEVELS[1:], seed=0, target_ess=1e6, max_evaluations=1, **SIMPLE))
    text = Page(bac.report.render(fit)).text
    assert "Did it converge? No." in text
    assert "Level 0 did not converge" in text


@pytest.mark.slow
def test_with_three_expensive_runs_the_page_says_what_is_impossible():
    written = Page(bac.report.render(mode([LEVELS[0], (X[:3], high(X[:3]))])))
    assert "left-out runs? Not known. Level 1 has too few runs to leave one out" in written.text
    assert "predictive variance is undefined" in written.text
    assert "img" in written.tags


@pytest.mark.usefixtures("without_plots")
def test_a_constant_output_gives_no_nan():
    text = Page(bac.report.render(mode([(X, np.ones(40)), (X[:9], np.ones(9))]))).text
    assert "There is nothing to predict." in text
    assert not {"nan", "nan%"} & set(text.split())


@pytest.mark.usefixtures("without_plots")
@pytest.mark.parametrize("share", [True, False])
@pytest.mark.slow
def test_every_output_is_in_the_table_and_the_worst_leads(share):
    levels = [(x, np.column_stack([y + k * x[:, 1] for k in range(12)])) for x, y in LEVELS]
    levels[1][1][:, 4] = np.random.default_rng(1).normal(size=9)
    fit = mode(levels, share_ranges=share)
    written = Page(bac.report.render(fit))
    y = levels[1][1]
    ratio = np.sqrt(((fit.loo().mean - y) ** 2).mean(axis=0)) / y.std(axis=0, ddof=1)
    assert f"runs? Poorly for y4: its typical error is {ratio[4]:.0%} of its" in written.text
    names = [text for tag, text in written.texts if tag == "td" and text.startswith("y")]
    assert names[:12] == [f"y{j}" for j in np.argsort(-ratio)]
    assert "Of the 12 outputs, the plots show y4, y0, y6, y11." in written.text
    assert written.text.count("Left-out predictions of") == 4


@pytest.mark.slow
def test_no_answer_depends_on_the_units():
    def headlines(units):
        # The cheap runs tell much about the first output, and nothing about the second.
        noise = np.random.default_rng(1).normal(size=40)
        cheap = np.column_stack([low(X), noise])
        expensive = np.column_stack([high(X), X.sum(axis=1) ** 2])[:9]
        fit = mode([(X, cheap * units), (X[:9], expensive * units)], share_ranges=False)
        return [(each.tone, each.headline) for each in findings.examine(fit).answers.values()][1:3]

    answers = headlines([1e3, 1e-6])
    assert answers == headlines([1e-3, 1e6])
    assert answers[1] == ("doubtful", "Probably not for y1. Probably for y0.")


def test_short_intervals_of_one_output_are_not_lost_among_the_others():
    table = pd.DataFrame({"relative": 0.01, "coverage": 1.0, "farthest_miss": 1}, list("abcde"))
    table["farthest_run"], table["runs"] = 1, 20
    table.loc["c", "coverage"] = 0.6
    tone, headline, *_ = accuracy.answer(table, 20, ValidationScope(), [])
    assert tone == "doubtful"
    assert headline.endswith("Its intervals are too short for c.")


@pytest.mark.parametrize(("several", "end"), [(False, "predict."), (True, "predict for y1.")])
@pytest.mark.slow
def test_an_outlier_is_among_the_notes(several, end):
    x = np.linspace(0, 1, 30)
    y = np.sin(3 * x) + 0.01 * np.random.default_rng(0).normal(size=(2, 30))
    assert findings.examine(mode([(x, y.T)], nugget=True)).notes == []
    y[1, 11] += 0.5
    [note] = findings.examine(mode([(x, y.T if several else y[1])], nugget=True)).notes
    assert note.startswith("Check expensive run number 12:")
    assert note.endswith(end)


def test_a_miss_is_measured_on_the_outputs_scale():
    x = np.linspace(0, 1, 30)
    z = 3 * x + np.random.default_rng(0).normal(size=30)
    misses = []
    for y, transform in [(z, "none"), (np.exp(z), "log")]:
        fit = mode([(x, y)], nugget=True, kernel="matern52", transform=transform)
        findings._accuracy(found := findings.Findings(fit, []))
        misses.append(found.errors[["farthest_run", "farthest_miss"]].to_numpy())
    assert misses[1] == pytest.approx(misses[0], rel=1e-3)


@pytest.mark.slow
def test_reports_in_threads_are_those_made_alone_and_leave_the_settings():
    x = np.linspace(0, 1, 30)
    y = np.sin(np.outer([3, 4, 5], x)) + 0.01 * np.random.default_rng(0).normal(size=(3, 30))
    y[0, 11] += 0.5
    fits = [mode([(x, each)], nugget=True) for each in y]
    alone = [bac.report.render(fit) for fit in fits]
    assert ["Check expensive run" in html for html in alone] == [True, False, False]
    with matplotlib.rc_context({"lines.linewidth": 7, "axes.facecolor": "black"}):
        before = dict(matplotlib.rcParams), list(warnings.filters), warnings.showwarning
        with ThreadPoolExecutor(3) as pool:
            same = list(map(str.__eq__, pool.map(bac.report.render, fits), alone))
        assert (dict(matplotlib.rcParams), warnings.filters, warnings.showwarning) == before
    assert same == [True] * 3


def test_another_threads_warning_is_shown_and_not_noted():
    notes = []
    with noting(notes), ThreadPoolExecutor(1) as pool:
        warn("mine")
        with pytest.warns(bac.ModelWarning, match="theirs"):
            pool.submit(warn, "theirs").result()
    assert notes == ["mine"]


def test_what_the_user_sets_during_a_picture_stays():
    with matplotlib.rc_context({"lines.linewidth": 7}), warnings.catch_warnings():
        before = list(warnings.filters)
        with default_style(), ignoring("Glyph"):
            matplotlib.rcParams["font.size"] = 20
            warnings.filterwarnings("ignore", "the user's own")
        assert (matplotlib.rcParams["lines.linewidth"], matplotlib.rcParams["font.size"]) == (7, 20)
        assert warnings.filters[1:] == before


@pytest.mark.slow
def test_a_report_needs_no_backend(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    script = "import bayes_arcokrig as b; print(b.report.render(b.load('fit.nc')).count('<img'))"
    environment = os.environ | {"MPLBACKEND": "module://no_such_backend"}
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.stdout.split() == ["11"], result.stderr


@pytest.mark.usefixtures("without_plots")
def test_the_caption_of_the_trace_says_whether_it_shows_time(fit):
    [emulator] = fit._fitted.emulators
    levels = [replace(each, chains=replace(each.chains, time=None)) for each in emulator.levels]
    untimed = bac.Fit(replace(fit._fitted, emulators=(replace(emulator, levels=tuple(levels)),)))
    for each, words in [(fit, "order of sampling"), (untimed, "walker after walker")]:
        pictures.chains(found := findings.Findings(each, []), each)
        assert words in found.pictures["chains"][0].caption


@pytest.mark.slow
def test_levels_in_the_wrong_order_are_flagged_on_the_page():
    x = np.linspace(0, 1, 11)
    levels = [(x[::2], np.sin(5 * x[::2])), (x, np.sin(5 * x) + x**2)]
    with pytest.warns(bac.ModelWarning, match="wrong order") as caught:
        fit = bac.Cokriging(levels, kernel="matern52", nugget=False).optimize(seed=0, effort=1)
    assert len(caught) == 1
    assert "wrong order" in bac.report.render(fit)
