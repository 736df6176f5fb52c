import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from matplotlib.text import Text
from references import data_of, model_of
from scipy import stats

import stemic as st
from stemic.core.handle import record_of
from stemic.imputation.residuals import quantile_residuals

NAME, LEVEL = r"<b>$\bad$ & x", r"z$\worse$ <i>"


@pytest.fixture(scope="module")
def results(fit):
    frame = (
        record_of(fit).binding.frame.rename(columns={"x": NAME}).replace({"group": {"b": LEVEL}})
    )
    frame.loc[:19, "group"] = None
    outcome = f"y ~ `{NAME}` + group"
    model = st.Model(st.Normal(f"`{NAME}` ~ z"), st.Multinomial("group ~ 1"), st.Normal(outcome))
    ranking = st.rank(
        {NAME: model, "other": model.replace(st.Normal(f"`{NAME}` ~ 1"))}, frame, seed=1
    )
    analysis, coefficient = st.Regression(outcome), (f"missing({NAME})", NAME)
    return {
        "frame": frame,
        "ranking": ranking,
        "result": st.infer(ranking.best, analysis, "boot_mi", m=1, b=60, seed=1),
        "curve": st.sensitivity(ranking, coefficient, [-1, 0, 1], analysis, m=3, seed=1),
        "grid": st.sensitivity(
            ranking, [coefficient, st.Delta(NAME)], [[-1, 0, 1], [-9, 0, 9]], analysis, m=3, seed=1
        ),
    }


PLOTS = {
    "patterns": lambda r: st.plot_missing(r["frame"]),
    "ranking": lambda r: r["ranking"].plot(),
    "trace": lambda r: r["ranking"].best.plot(),
    "residuals": lambda r: r["ranking"].best.plot("residuals"),
    "imputed": lambda r: r["ranking"].best.impute(3, seed=1).plot(),
    "forest": lambda r: st.plot_methods({"one": r["result"], "two": r["result"]}),
    "bootstrap": lambda r: r["result"].plot("bootstrap"),
    "curve": lambda r: r["curve"].plot(),
    "map": lambda r: r["grid"].plot(),
}


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_return_axes_and_show_names_literally(results, plot):
    axes = np.ravel(PLOTS[plot](results))
    assert all(isinstance(ax, Axes) for ax in axes)
    axes[0].figure.canvas.draw()  # would fail on the names, were they typeset
    assert any(NAME in text.get_text().replace("\n", " ") for text in axes[0].figure.findobj(Text))


def test_the_report_is_self_contained_and_escaped(results, tmp_path):
    results["ranking"].report(
        tmp_path / "r.html",
        results=results["result"],
        sensitivity=[results["curve"], results["grid"]],
        title=NAME,
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    text = html.unescape(re.sub(r"<[^>]*>", "", page))
    assert NAME not in page and "<i>" not in page and NAME in text and LEVEL in text
    assert (
        len(re.findall(r'src="data:image/png', page)) == page.count("src=") == 8
        and "http" not in text
    )
    assert "Seeds: 1 for the ranking" in text and f"stemic {st.__version__}" in text


@pytest.mark.parametrize(
    ("name", "wrong"), [("mixed/all-types", []), ("mroz/two-maxima", ["wage"])]
)
def test_residuals_are_normal_only_where_the_node_is_right(name, wrong):
    model = model_of(name)
    fit = (st.Model(model.nodes[0]) if wrong else model).fit(data_of(name), seed=1)
    assert [
        r.block.node.name
        for r in quantile_residuals(record_of(fit))
        if stats.kstest(r.values, "norm").pvalue < 1e-3
    ] == wrong


def test_residuals_allow_for_censoring():
    rng = np.random.default_rng(0)
    x, end = rng.normal(size=800), rng.exponential(size=800)
    time = np.exp(0.5 * x) * rng.weibull(1.5, 800)
    data = pd.DataFrame({"x": x, "time": np.minimum(time, end), "died": time < end})
    fit = st.Model(st.Weibull("time ~ x", event="died")).fit(data, seed=1)
    assert stats.kstest(quantile_residuals(record_of(fit))[0].values, "norm").pvalue > 1e-3


def test_long_work_is_silent_off_a_terminal(fit, capsys):
    st.infer(fit, st.Regression("y ~ x"), b=1500, seed=1)
    assert not "".join(capsys.readouterr()).replace(
        "stemic: compiling the regression routines. This takes some seconds, once.\n", ""
    )


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_leave_matplotlib_s_own_labels_typeset(results, plot):
    with plt.rc_context({"axes.formatter.use_mathtext": True}):
        figure = np.ravel(PLOTS[plot](results))[0].figure
        figure.canvas.draw()
    numbers = [text for text in figure.findobj(Text) if "mathdefault" in text.get_text()]
    assert all(text.get_parse_math() for text in numbers)
    assert numbers or plot == "patterns"


def test_a_plot_leaves_the_rest_of_a_user_s_figure_alone(results):
    figure, (mine, given) = plt.subplots(1, 2)
    mine.semilogy([1, 1000])
    texts = [figure.suptitle(r"$\alpha$"), mine.set_title(r"$\beta$"), *mine.get_yticklabels()]
    st.plot_missing(results["frame"], ax=given)
    figure.canvas.draw()
    assert all(text.get_parse_math() for text in texts)


def test_rounded_numbers_and_codes_plot_as_they_were_recorded():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"score": np.arange(370.0) % 37, "code": rng.choice([1.0, 2.0], 370)})
    frame = pd.concat([frame, pd.DataFrame(np.nan, range(9), frame.columns)], ignore_index=True)
    score = st.Normal("score ~ 1", clipped=(0, 36), digits=0)
    fit = st.Model(st.Bernoulli("code ~ 1"), score).fit(frame, seed=1)
    axes = {ax.get_title().split()[0]: ax for ax in fit.impute(2, seed=1).plot()}
    shares = axes["score"].patches[0].get_data().values
    assert np.ptp(shares[shares > 0][1:-1]) == 0  # a flat column draws no comb
    assert [label.get_text() for label in axes["code"].get_xticklabels()] == ["1", "2"]
    assert "modelling 2 against 1" in str(fit)
    panels = fit.plot("residuals")
    assert [ax.get_title() for ax in panels] == ["score", "score", "code"]
    assert len(panels[2].get_xticks()) == 1


def test_a_curve_prints_large_numbers_in_full_and_steady_terms_together(study):
    data = study.assign(x=study["x"] * 20_000)
    fit = st.Model(st.Normal("x ~ y + z + group")).fit(data, seed=1)
    analysis = st.Regression("x ~ y + z + group")
    text = str(st.sensitivity(fit, st.Delta("x"), [0, 1], analysis, m=3, seed=1))
    assert "e+0" not in text
    assert text.count("no tipping point") == 3 and "No tipping point in this range for" in text


def test_the_report_of_a_survey_s_only_candidate(study, model, tmp_path):
    design = st.Design(weights="w")
    ranking = st.rank({"one": model}, study.assign(w=2.5), design=design, seed=1)
    ranking.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    unfolded = re.sub(r"<details>.*?</details>", "", page, flags=re.S)
    assert "It was the only candidate" in unfolded and "Weighted by" in unfolded
    assert "A bar that reaches zero" not in page


def test_one_result_makes_a_forest(results):
    assert len(st.plot_methods(results["result"])) == 3
