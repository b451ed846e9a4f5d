"""The report: its answers, and the page that holds them."""

import base64
import warnings
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_arcokrig as bac
from bayes_arcokrig.report import findings, page, pictures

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
    monkeypatch.setattr(pictures, "_draw", lambda _, caption, *a, **k: pictures.Picture(caption))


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
    assert len(images) == 10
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
    quietly(lambda: exec(page._code(fit), scope))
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
def test_the_benefit_is_judged_in_standard_errors(difference, tone, headline, fit, monkeypatch):
    columns = ["cokriging", "expensive_only", "difference", "difference_se"]
    table = pd.DataFrame([[1 + difference, 1, difference, 0.1]] * 2, ["rmse", "crps"], columns)
    monkeypatch.setattr(fit, "compare", lambda: table)
    assert findings._benefit(findings.Findings(fit, []))[:2] == (tone, headline)


def test_noise_is_predicted_poorly():
    noise = np.random.default_rng(1).normal(size=40)
    answers = findings.examine(mode([(X, noise)], nugget=True)).answers
    assert (answers[1].tone, answers[1].headline[:6]) == ("bad", "Poorly")
    assert answers[2].headline == "There are none."


@pytest.mark.parametrize(("misses", "too_short"), [(4, False), (5, True)])
def test_too_many_misses_are_called_so(misses, too_short, monkeypatch):
    # Of 40 right intervals, 4 or more miss with probability 0.14, and 5 or more with 0.048.
    fit = mode(LEVELS[:1])
    moved = X + 0.1 * (np.arange(40) < misses)[:, None]
    monkeypatch.setattr(fit, "loo", lambda: fit.predict(moved))
    _, headline, detail = findings._accuracy(findings.Findings(fit, []))
    assert f"held {40 - misses} of the 40 runs" in detail
    assert ("intervals are too short" in headline) == too_short


@pytest.mark.usefixtures("without_plots")
def test_a_fit_that_did_not_converge_says_so_first():
    fit = quietly(lambda: bac.fit(LEVELS[1:], seed=0, target_ess=1e6, max_evaluations=1, **SIMPLE))
    text = Page(bac.report.render(fit)).text
    assert "Did it converge? No." in text
    assert "Level 0 did not converge" in text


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
@pytest.mark.parametrize(("share", "what"), [(True, "plots"), (False, "scores and plots")])
def test_many_outputs_get_the_plots_of_three(share, what):
    levels = [(x, np.column_stack([y + k * x[:, 1] for k in range(7)])) for x, y in LEVELS]
    text = Page(bac.report.render(mode(levels, share_ranges=share))).text
    assert f"Of the 7 outputs, the {what} show y0, y3, y6." in text
    assert text.count("Left-out predictions of") == 3


def test_levels_in_the_wrong_order_are_flagged_on_the_page():
    x = np.linspace(0, 1, 11)
    levels = [(x[::2], np.sin(5 * x[::2])), (x, np.sin(5 * x) + x**2)]
    with pytest.warns(bac.ModelWarning, match="wrong order") as caught:
        fit = bac.Cokriging(levels, kernel="matern52", nugget=False).optimize(seed=0, effort=1)
    assert len(caught) == 1
    assert "wrong order" in bac.report.render(fit)
