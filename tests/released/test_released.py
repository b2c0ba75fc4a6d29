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
    assert_as_recorded(seen["result"], recorded["result"])
    if release == RELEASE:
        assert seen["warnings"] == recorded["warnings"]


@pytest.mark.parametrize("name", [name for name in calls.SAVED[RELEASE] if name != "plan"])
def test_a_new_object_shows_what_the_released_one_did(name):
    """New plans hold Monte Carlo figures, and are tested below."""
    seen = observe(calls.SAVED[RELEASE][name].fresh)
    recorded = read(RELEASE, "loaded")[name]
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
    ("release", "name", "refused"),
    [
        ("0.1.0", "fit_twoway", []),
        ("0.1.0", "fit_log", []),
        ("0.2.0", "fit_lin", []),
        ("0.2.0", "fit_history", []),
        ("0.2.0", "fit_clusters_in_strata", ["launch"]),
    ],
)
def test_a_released_file_gives_the_lifts_and_launch_that_its_sums_allow(release, name, refused):
    loaded = lifts_and_launch(pickle.load(saved_file(release, name)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", twoway_reg.InferenceWarning)
        fresh = lifts_and_launch(calls.SAVED[release][name].make())
    for method, expected in fresh.items():
        assert not isinstance(expected, str)
        if method in refused:
            assert "Fit again from the data" in loaded[method]
        else:
            assert_as_recorded(loaded[method], expected)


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


def test_saved_objects_can_be_plotted():
    results = twoway_reg.TwoSidedOLSResults.load(saved_file(RELEASE, "fit_lin"))
    card = twoway_reg.Scorecard.load(saved_file(RELEASE, "scorecard"))
    plots = [results.plot_effects, results.plot_cell_means, card.plot]
    for release in calls.SAVED:
        plots.append(partial(twoway_reg.plot_power, pickle.load(saved_file(release, "plan"))))
    for plot in plots:
        assert plot(ax=Figure().subplots()).has_data()


@pytest.mark.parametrize("name", calls.FIGURES)
def test_figures(name):
    seen = observe(calls.FIGURES[name])
    if name == "log":  # It takes a share of np.log1p(spend), which keeps its figure but now warns.
        assert seen["warnings"].pop().startswith("np.log1p(spend) is on a logarithmic scale")
    assert_as_recorded(seen, read(RELEASE, "figures")[name])


@pytest.mark.parametrize("name", calls.DRAWS)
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
