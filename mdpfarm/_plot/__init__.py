"""Figures and report pages."""

from typing import TYPE_CHECKING

from mdpfarm._support import front_door

if TYPE_CHECKING:
    from mdpfarm._plot._burstiness import burstiness
    from mdpfarm._plot._day import day
    from mdpfarm._plot._figures import (
        BLUE,
        GREEN,
        INK,
        ORANGE,
        PURPLE,
        SKY,
        VERMILION,
        Drawing,
        close,
        figure_files,
        narrow,
        plain_ticks,
        rendered,
        save,
        whole_ticks,
    )
    from mdpfarm._plot._frontier import frontier
    from mdpfarm._plot._labels import literal, readable, require_drawable
    from mdpfarm._plot._layout import add_legend, laid_out, reflow, space_ticks
    from mdpfarm._plot._page import Html, bullets, element, glossary, page, picture, table, versions
    from mdpfarm._plot._plan import plan_report, report_of, timelines, trade_off
    from mdpfarm._plot._sample_path import sample_path
    from mdpfarm._plot._threshold_map import compared_maps, threshold_map
    from mdpfarm._plot._transition_diagram import transition_diagram
else:
    __getattr__ = front_door(__name__)
