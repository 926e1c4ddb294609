"""What a report's plots show."""

from itertools import combinations


def curves(plot):
    """Each series' points, by its label."""
    [axes] = plot.figure.axes
    return {each.get_label(): each.lines[0].get_xydata().tolist() for each in axes.containers}


def assert_legible(plot):
    """No tick labels touch, and the legend is inside the figure."""
    plot.figure.draw_without_rendering()
    [axes], [legend] = plot.figure.axes, plot.figure.legends or [None]
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
        boxes = [tick.label1.get_window_extent() for tick in ticks if tick.label1.get_text()]
        assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    if legend:
        assert (
            0
            <= legend.get_window_extent().x0
            < legend.get_window_extent().x1
            <= plot.figure.bbox.x1
        )
