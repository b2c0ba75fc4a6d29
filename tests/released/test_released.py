"""This checkout does what the releases did. A failure here is a broken promise: see README.md."""

import gzip
import io
import pickle
import warnings
from functools import cache, partial

import pytest
import released_calls as calls
from matplotlib.figure import Figure
from released_records import FOLDER, assert_as_recorded, observe, read

import twoway_reg

RELEASE = "0.2.0"
MONTE_CARLO_COLUMNS = ("mde", "relative_mde", "power")
#: Calls with uneven clusters within strata, whose released figures were biased. The new ones are
#: tested in tests/design/test_nested.py.
CORRECTED = {
    "fit_clusters_in_strata",
    "population_clusters_in_strata",
    "twoway_clusters",
    "log_clusters_in_strata",
    "simulate_clusters_in_strata",
    "randomization_test_clusters_in_strata",
}
#: The calls that show a scorecard's page, which now has the p-values of `lifts`.
NEW_PAGES = {"scorecard", "scorecard_summary", "scorecard_of_a_grid", "scorecard_in_duckdb"}


def without_page_figures(recorded):
    """A record that asks a page only to render. Its tables of figures must still match."""
    if not isinstance(recorded, dict):
        return recorded
    return {
        key: [] if key == "figures_shown" else without_page_figures(value)
        for key, value in recorded.items()
    }


def not_corrected(names):
    return [name for name in names if name not in CORRECTED]


def saved_file(release, name):
    return io.BytesIO(gzip.decompress((FOLDER / release / f"{name}.pickle.gz").read_bytes()))


def pickles():
    cases = []
    for release, saved in calls.SAVED.items():
        for name in saved:
            cases.append((release, name))
    return cases


@pytest.mark.parametrize(("release", "name"), pickles())
def test_a_released_pickle_opens_and_works(release, name):
    loaded = pickle.load(saved_file(release, name))
    seen = observe(partial(calls.SAVED[release][name].use, loaded))
    recorded = read(release, "loaded")[name]
    if name == "population_clusters_in_strata":  # Its simulations are fitted anew.
        seen["result"]["simulate"] = recorded["result"]["simulate"]
    if name == "scorecard":  # A page that was itself pickled keeps its figures.
        recorded = without_page_figures(recorded)
    assert_as_recorded(seen["result"], recorded["result"])
    if release == RELEASE:
        assert seen["warnings"] == recorded["warnings"]


@pytest.mark.parametrize(
    "name", [name for name in not_corrected(calls.SAVED[RELEASE]) if name != "plan"]
)
def test_a_new_object_shows_what_the_released_one_did(name):
    """New plans hold Monte Carlo figures, and are tested below."""
    seen = observe(calls.SAVED[RELEASE][name].fresh)
    recorded = read(RELEASE, "loaded")[name]
    if name in NEW_PAGES:
        recorded = without_page_figures(recorded)
    if name == "keyword_error":  # It lists the keywords, and new ones follow the released ones.
        released_part = recorded["result"]["message"].removesuffix(".")
        assert seen["result"]["message"].startswith(released_part)
        seen["result"]["message"] = recorded["result"]["message"]
    assert_as_recorded(seen["result"], recorded["result"])
    assert seen["warnings"] == recorded["warnings_when_new"]


def lifts_and_launch(saved):
    """What each of the two methods gives: a table, or the text of a refusal."""
    answers = {}
    for method in ("lifts", "launch"):
        try:
            answers[method] = observe(getattr(saved, method))["result"]
        except twoway_reg.DesignError as error:
            answers[method] = str(error)
    return answers


@pytest.mark.parametrize(
    ("release", "name"),
    [("0.1.0", "fit_twoway"), ("0.1.0", "fit_log"), ("0.2.0", "fit_lin"), ("0.2.0", "fit_history")],
)
def test_a_released_file_gives_lifts_and_launch(release, name):
    loaded = lifts_and_launch(pickle.load(saved_file(release, name)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", twoway_reg.InferenceWarning)
        fresh = lifts_and_launch(calls.SAVED[release][name].make())
    for method, expected in fresh.items():
        assert not isinstance(expected, str)
        assert_as_recorded(loaded[method], expected)


def test_a_file_with_the_old_weights_warns_wherever_it_goes():
    old_weights = "0.2.0, whose weights are wrong for uneven buyer clusters"
    with pytest.warns(twoway_reg.InferenceWarning, match=old_weights):
        loaded = pickle.load(saved_file(RELEASE, "fit_clusters_in_strata"))
    with pytest.warns(twoway_reg.InferenceWarning, match=old_weights):
        saved_again = pickle.loads(pickle.dumps(loaded))
    for page in (loaded.summary(), twoway_reg.effects_table([loaded]), saved_again.summary()):
        assert "whose weights are wrong" in " ".join(str(page).split())
    assert saved_again.effects().equals(loaded.effects())

    answers = lifts_and_launch(loaded)
    means = loaded.cell_means()["estimate"].to_numpy()
    assert answers["lifts"]["estimate"][0] == pytest.approx(means[0] / means[-1] - 1)
    assert "Fit again from the data" in answers["launch"]


@pytest.mark.parametrize("name", ["scorecard", "fit_blocks", "fit_subgroups"])
def test_a_file_whose_weights_were_right_opens_in_silence(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", twoway_reg.InferenceWarning)
        pickle.load(saved_file(RELEASE, name))


def test_a_released_scorecard_with_strata_gives_lifts_and_says_why_it_has_no_launch():
    loaded = pickle.load(saved_file(RELEASE, "scorecard"))
    fresh = observe(lambda: calls.full_card().lifts(by="tier"))
    assert_as_recorded(observe(partial(loaded.lifts, by="tier"))["result"], fresh["result"])
    assert "Fit again from the data" in " ".join(observe(loaded.launch)["warnings"])


def test_a_released_file_refuses_a_sandwich_of_lifts_under_a_shared_slope():
    loaded = pickle.load(saved_file(RELEASE, "fit_history"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", twoway_reg.InferenceWarning)
        twoway = loaded.get_robustcov_results("twoway")
    with pytest.raises(twoway_reg.DesignError, match=r"earlier release.*'guarded'"):
        twoway.lifts()


def test_a_released_scorecard_has_a_report():
    report = pickle.load(saved_file(RELEASE, "scorecard")).report()
    assert "Not checked" in report
    assert "Fit again from the data" in report


def test_saved_objects_can_be_plotted():
    results = twoway_reg.TwoSidedOLSResults.load(saved_file(RELEASE, "fit_lin"))
    card = twoway_reg.Scorecard.load(saved_file(RELEASE, "scorecard"))
    plots = [results.plot_effects, results.plot_cell_means, card.plot]
    for release in calls.SAVED:
        plots.append(partial(twoway_reg.plot_power, pickle.load(saved_file(release, "plan"))))
    for plot in plots:
        assert plot(ax=Figure().subplots()).has_data()


@pytest.mark.parametrize("name", not_corrected(calls.FIGURES))
def test_figures(name):
    seen = observe(calls.FIGURES[name])
    if name == "log":  # It takes a share of np.log1p(spend), which keeps its figure but now warns.
        assert seen["warnings"].pop().startswith("np.log1p(spend) is on a logarithmic scale")
    recorded = read(RELEASE, "figures")[name]
    assert_as_recorded(seen, without_page_figures(recorded) if name in NEW_PAGES else recorded)


@pytest.mark.parametrize("name", not_corrected(calls.DRAWS))
def test_seeded_draws(name):
    assert_as_recorded(observe(calls.DRAWS[name]), read(RELEASE, "draws")[name])


@cache
def planned(name):
    return observe(calls.PLANS[name])


@pytest.mark.thorough
@pytest.mark.parametrize("name", calls.PLANS)
def test_the_exact_figures_of_a_plan(name):
    recorded = read(RELEASE, "plans")[name]["result"]
    exact = {key: value for key, value in recorded.items() if key not in MONTE_CARLO_COLUMNS}
    assert_as_recorded(planned(name)["result"], exact)


@pytest.mark.thorough
@pytest.mark.parametrize("name", calls.PLANS)
def test_the_monte_carlo_figures_of_a_plan_have_not_moved(name):
    """Unlike the rest, these may move within their error if a release draws its placebos anew."""
    assert_as_recorded(planned(name), read(RELEASE, "plans")[name])


def test_no_public_name_is_removed():
    assert set(read(RELEASE, "interface")["names"]) <= set(twoway_reg.__all__)


def test_no_parameter_is_removed_or_reordered():
    """A new parameter needs a default, and must not displace one that is passed by position."""
    for name, recorded in read(RELEASE, "interface")["signatures"].items():
        public = twoway_reg
        for part in name.split("."):
            public = getattr(public, part)
        current = calls.parameters_of(public)
        assert [parameter for parameter in current if parameter in recorded] == recorded, name
        for place, (parameter, kind, default) in enumerate(current):
            if [parameter, kind, default] not in recorded:
                assert default is not None or kind.startswith("VAR_"), (name, parameter)
            elif kind.startswith("POSITIONAL"):
                assert recorded[place] == current[place], (name, parameter)
