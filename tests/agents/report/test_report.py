import base64
import dataclasses
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import agents
from agents.evaluation.results import as_html
from agents.report import curves, maps, plans, tables, theme
from agents.report.findings import Training
from tests.agents.toys import certified_walk, idle, walk

pytestmark = pytest.mark.filterwarnings("ignore::shield.GuaranteeWarning")

HOSTILE = "_<script>$\\x$&\"'"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def evaluation():
    return agents.evaluate(
        walk(name=HOSTILE, state_names=[HOSTILE]),
        certificate=certified_walk(),
        controllers={HOSTILE: idle},
        scenarios=["adversary", "parameter", "start", "promise"],
        parameters=["vertex_1"],
        probability=0.9999,
        episodes=100,
    )


def test_the_page_is_self_contained_and_names_stay_text(evaluation):
    page = Page(as_html(evaluation))
    assert not page.tags & {"script", "link", "iframe"}
    assert page.texts.count(HOSTILE) >= 3
    assert any(certified_walk().assumptions in text for text in page.texts)
    assert {cell for line in tables.main_table(evaluation).lines for cell in line} <= {*page.texts}
    assert any("Some starts are certified below 0.9999" in text for text in page.texts)
    assert len(page.links) == 13
    for link in page.links:
        kind, data = link.split(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")


def test_figures_are_rounded_outwards(evaluation):
    row = dataclasses.replace(evaluation.rows[0], bound=0.99999, low=0.12349, high=0.12351)
    assert (tables.bound_of(row), tables.interval_of(row)) == ("0.9999", "[0.1234, 0.1236]")


def test_the_map_has_the_bound_in_the_right_place(certified):
    certificate = certified("drone", method="setvalued")  # Its grid is cut, so the bound varies.
    heat = maps.heat_of(certificate.problem, certificate)
    left, right, bottom, top = heat.extent
    for up, across in [(0, 0), (0, 159), (159, 0), (3, 40), (40, 3)]:
        x = left + (right - left) * (across + 0.5) / 160, bottom + (top - bottom) * (up + 0.5) / 160
        assert heat.values[up, across] == certificate.bound(x)
    assert np.ptp(heat.values) > 0.9


def test_training_curves_are_means_over_seeds_in_a_band(evaluation):
    steps = np.arange(1, 401) * 10
    runs = tuple(
        Training(
            f"seed {seed}",
            "agent",
            {"probability": None},
            {"step": steps, "return": np.full(400, reward), "success": np.arange(400) >= failures},
        )
        for seed, reward, failures in [(0, 0.2, 10), (1, 0.6, 30)]
    )
    traces = {(run.controller, False): None for run in runs}
    trained = dataclasses.replace(evaluation, trainings=runs, traces=traces)
    learning, failures = theme.new_panel(), theme.new_panel()
    curves.draw_learning(learning, trained)
    curves.draw_failures(failures, trained)
    band = learning.collections[0].get_paths()[0].vertices[:, 1]
    assert list(learning.lines[0].get_ydata()) == pytest.approx([0.4] * 40)
    assert (band.min(), band.max()) == pytest.approx((0.2, 0.6))
    assert failures.lines[0].get_ydata()[[0, -1]].tolist() == [0, 20]


def test_interventions_by_step_count_only_running_episodes(evaluation):
    trace = dataclasses.replace(
        evaluation.traces[HOSTILE, True],
        lengths=np.array([1, 3]),
        replaced=np.array([[1, 0, 0, 0, 0], [0, 1, 0, 0, 0]], dtype=bool),
    )
    panel = theme.new_panel()
    changed = dataclasses.replace(evaluation, traces={(HOSTILE, True): trace})
    curves.draw_interventions_by_step(panel, changed)
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), [0.5, 1, 0, np.nan, np.nan])


def test_a_plant_among_obstacles_gets_slices_and_its_plans(certified):
    certificate = certified("robot")
    slices = {heat.view: heat for heat in maps.slices_of(certificate.problem, certificate)}
    assert list(slices) == [(0, 2), (1, 3)]  # The others are of one colour.
    # At the wall, only a robot that moves away from it can be saved.
    assert slices[0, 2].values[[0, -1, 0, -1], [0, 0, -1, -1]].round().tolist() == [0, 1, 1, 0]
    snapshots = plans.snapshots_of(certificate, 0.95, 0)
    assert len(snapshots) == 3
    assert all(certificate.problem.task.is_goal(*each.funnel[-1]) for each in snapshots)
    assert plans.snapshots_of(certified_walk(), 0.5, 0) == []
