import numpy as np
import pytest
from helpers import PAPER, SMALL
from matplotlib import pyplot

import mdpfarm as mf


def test_regions_are_the_policys_actions():
    best = mf.solve(SMALL, beta=10)
    regions = mf.plot.threshold_map(best).images[0].get_array()
    for (on, jobs), region in np.ndenumerate(regions):
        assert region - 1 == np.sign(best.policy.action(SMALL, servers_on=on, jobs=jobs))


@pytest.mark.parametrize("method", ["exact", "policy-iteration"])
def test_dots_are_the_stationary_law(method):
    best = mf.solve(SMALL, beta=10, method=method)
    dots = mf.plot.threshold_map(best).collections[0]
    jobs = np.average(dots.get_offsets()[:, 0], weights=dots.get_sizes())
    assert jobs == pytest.approx(best.metrics.mean_jobs, rel=0.01)


def test_a_large_farm_gets_a_zoom_unless_axes_are_given():
    best = mf.solve(PAPER)
    whole, zoom = mf.plot.threshold_map(best).figure.axes
    assert whole.get_ylim() == (-0.5, 100.5)
    assert 50 < zoom.get_ylim()[0] < 57 < zoom.get_ylim()[1] < 70
    figure, ax = pyplot.subplots()
    assert mf.plot.threshold_map(best, ax, overlay="bulk:static=58,k=3") is ax
    assert figure.axes == [ax]
    assert np.nanmin(ax.lines[0].get_xdata()) == 60.5


def test_frontier_shows_every_family():
    result = mf.frontier(SMALL, wake_rate=1)
    labels = [text.get_text() for text in mf.plot.frontier(result).figure.legends[0].get_texts()]
    assert labels[:2] == ["Frontier", "Optimal policies"]
    assert (len(labels), labels[-1]) == (2 + len(result.curves), "Sleep (other hardware)")
    assert {"Always on", "Bulk setup", "One at a time"} < set(labels)


def test_the_diagram_labels_every_move_with_its_rate():
    graph = mf.transition_graph(SMALL, "delayed-off:delay=8")
    ax = mf.plot.transition_diagram(SMALL, "delayed-off:delay=8")
    assert len(ax.texts) == len(graph) + graph.number_of_edges()
    assert "0.375" in [text.get_text() for text in ax.texts]  # three idle servers
    with pytest.raises(mf.InputError, match="states"):
        mf.plot.transition_diagram(PAPER, "setup")
