"""A policy's Markov chain, drawn as a transition diagram."""

import math
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

from mdpfarm._catalogue import PolicyLike, as_policy
from mdpfarm._model import Farm
from mdpfarm._optimum import transition_graph
from mdpfarm._plot._figures import BLUE, GREEN, INK, PURPLE, VERMILION, new_figure, whole_ticks
from mdpfarm._plot._labels import readable
from mdpfarm._plot._layout import add_legend
from mdpfarm._support import InputError

_EVENTS = {
    "arrival": (BLUE, "-"),
    "departure": (GREEN, "--"),
    "setup": (VERMILION, "-."),
    "turn-off": (PURPLE, ":"),
}
_MOST_STATES = 400
_RADIUS, _BEND = 0.19, 0.3


class _Sizer(Artist):
    """Drawn first, it scales the diagram's text and arrows to the room that a state has."""

    zorder = -1

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        cell = 72 * ax.bbox.width / ax.figure.dpi / ax.viewLim.width
        for text in ax.texts:
            text.set_fontsize(min(8, 0.18 * cell, 0.62 * cell / len(text.get_text())))
        for patch in ax.patches:
            patch.set_linewidth(min(1, cell / 45))
            if isinstance(patch, FancyArrowPatch):
                patch.set_mutation_scale(min(10, cell / 6))


def transition_diagram(
    farm: Farm,
    policy: PolicyLike,
    ax: Axes | None = None,
    *,
    max_jobs: int | None = None,
    beta: float | None = None,
) -> Axes:
    """Draw the states that a policy moves between, with each move's rate, and return the axes.

    - `farm`, `policy`, `beta`: as in `mdpfarm.evaluate`.
    - `ax`: the Matplotlib axes to draw on. By default there is a new figure.
    - `max_jobs`: the most jobs to show. By default it stops where the diagram starts to repeat.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=2, arrival_rate=1, setup_time=5)
    >>> mf.plot.save(mf.plot.transition_diagram(farm, "setup"), "states.png")
    """
    graph = transition_graph(farm, policy, max_jobs=max_jobs, beta=beta)
    if not 0 < len(graph) <= _MOST_STATES:
        raise InputError(
            f"the diagram would have {len(graph):,} states, and 1 to {_MOST_STATES} can be drawn. "
            "Use another max_jobs, or a smaller farm."
        )
    places = {state: (state[1], state[0]) for state in graph}
    jobs, on = zip(*places.values(), strict=True)
    own = ax is None
    if ax is None:
        width, height = max(jobs) - min(jobs) + 1, max(on) - min(on) + 1
        ax = new_figure(max(1.15 * width + 1, 6), 1.15 * height + 1.4).subplots()
        title = f"{readable(str(as_policy(policy)))}: the chain up to {max(jobs)} jobs"
        ax.figure.suptitle(title, fontsize=11)

    centred: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8, "in_layout": False}
    nodes = {}
    for state, place in places.items():
        fill = "#F7D590" if graph.nodes[state]["setups"] else "white"
        nodes[state] = ax.add_patch(Circle(place, _RADIUS, fc=fill, ec=INK))
        ax.text(*place, "{},{}".format(*state), **centred)
    for a, b, edge in graph.edges.data():
        (colour, dashes), (x0, y0), (x1, y1) = _EVENTS[edge["event"]], places[a], places[b]
        arrow = FancyArrowPatch(
            places[a], places[b], arrowstyle="-|>", connectionstyle=f"arc3,rad={-_BEND}",
            patchA=nodes[a], patchB=nodes[b], shrinkA=0, shrinkB=0, color=colour, ls=dashes,
        )  # fmt: skip
        ax.add_artist(arrow)
        # Each rate lies just outside the middle of its arc.
        out = _BEND / 2 + (0.11 if y0 == y1 else 0) / math.hypot(x1 - x0, y1 - y0)
        middle = (x0 + x1) / 2 - out * (y1 - y0), (y0 + y1) / 2 + out * (x1 - x0)
        box = {"boxstyle": "square,pad=0.05", "fc": "white", "lw": 0}
        ax.text(*middle, f"{edge['rate']:.3g}", color=colour, bbox=box, **centred)
    ax.add_artist(_Sizer()).set_in_layout(False)
    whole_ticks(ax.xaxis, ax.yaxis)
    ax.set(xlim=(min(jobs) - 0.5, max(jobs) + 0.5), ylim=(min(on) - 0.5, max(on) + 0.5))
    ax.set(xlabel="Jobs", ylabel="Servers on", aspect="equal")
    handles = [Line2D([], [], marker="o", color=INK, mfc="#F7D590", ls="", label="Setups running")]
    handles += [
        Line2D([], [], color=colour, ls=dashes, label=event.capitalize())
        for event, (colour, dashes) in _EVENTS.items()
        if any(edge["event"] == event for _, _, edge in graph.edges.data())
    ]
    add_legend(ax, handles, own=own)
    return ax
