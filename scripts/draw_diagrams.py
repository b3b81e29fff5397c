"""Write the manual's two diagrams: python -m scripts.draw_diagrams"""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Patch, Rectangle

from aerocomp_cloud.tiling.settings import TilingSettings
from aerocomp_cloud.tiling.tiles import RING_CELLS

DOCS = Path(__file__).resolve().parents[1] / "docs"
INK, OVERLAP, HELD = "#222222", "#d55e00", "#333333"
COLOURS = ("#bcd7ec", "#f6e3a1", "#bfe3cf", "#e6cfe3")
PRODUCTS = {
    "Granules": "PARASOL, PACE,\nSDATA or CSV",
    "l1.zarr": "I, Q and U of each\npixel, band and view",
    "l2.zarr": "Components, optics\nand uncertainties,\nby pixel and overpass",
    "l3-*.zarr": "Cubes of gridded\nmeans, with errors",
}
STAGES = {
    "ingest": "screens clouds,\nremoves gas absorption",
    "retrieve": "fits aerosol and surface,\ntile by tile",
    "reduce": "averages by cell,\nmonth and season",
}


def arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": INK, "lw": 1.2})


def pipeline() -> Figure:
    figure, width, step = Figure((9, 2)), 1.7, 2.5
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.15, 3 * step + width + 0.15), ylim=(-0.75, 1.35))
    axes.set_axis_off()
    for place, (name, holds) in enumerate(PRODUCTS.items()):
        left, colour = place * step, COLOURS[0] if place else "#eeeeee"
        axes.add_patch(FancyBboxPatch((left, 0.05), width, 1.1, "round,pad=0.04", fc=colour, ec=INK))
        axes.text(left + width / 2, 0.9, name, ha="center", weight="bold", size=12)
        axes.text(left + width / 2, 0.45, holds, ha="center", va="center")
    for place, (name, does) in enumerate(STAGES.items()):
        start, end = place * step + width, (place + 1) * step
        arrow(axes, (start + 0.05, 0.6), (end - 0.05, 0.6))
        axes.text((start + end) / 2, 0.72, name, ha="center", weight="bold", size=9)
        axes.plot([(start + end) / 2] * 2, [0.5, -0.12], ":", color="grey", lw=1)
        axes.text((start + end) / 2, -0.2, does, ha="center", va="top", style="italic")
    return figure


def box(axes: Axes, x: float, y: float, margin: float = 0.0, **style: object) -> None:
    axes.add_patch(Rectangle((x - margin, y - margin), 1 + 2 * margin, 1 + 2 * margin, **style))


def colour_of(column: int, row: int) -> int:
    return column % 2 + 2 * (row % 2)


def sweep() -> Figure:
    """Schematic: the real boxes lie in bands of latitude, which need not line up."""
    settings, figure = TilingSettings(), Figure((9, 4.6))
    whole, near = figure.subplots(
        1, 2, gridspec_kw={"left": 0.02, "right": 0.98, "bottom": 0.17, "top": 0.92}
    )
    for column in range(5):
        for row in range(4):
            colour = colour_of(column, row)
            box(whole, column, row, fc=COLOURS[colour], ec="white")
            whole.text(column + 0.5, row + 0.5, str(colour + 1), ha="center", va="center", size=13)
    x, y = 1, 2
    box(whole, x, y, fill=False, ec=INK, lw=1.5)
    whole.set(xlim=(0, 5), ylim=(0, 4), title="Tiles are solved in the order of their colours")

    for dx in (-1, 0, 1):
        for dy in (-1, 0, 1):
            colour = colour_of(x + dx, y + dy)
            earlier = colour < colour_of(x, y)
            box(near, dx, dy, fc=COLOURS[colour], ec="white")
            reach = (RING_CELLS if earlier else settings.overlap) / settings.size
            (left, across), (bottom, up) = (
                {-1: (-reach, reach), 0: (0, 1), 1: (1, reach)}[d] for d in (dx, dy)
            )
            if dx or dy:
                near.add_patch(Rectangle((left, bottom), across, up, fc=HELD if earlier else OVERLAP, lw=0))
                label = f"{colour + 1}\n{'solved' if earlier else 'waiting'}"
                near.text(0.5 + 0.92 * dx, 0.5 + 0.92 * dy, label, ha="center", va="center")
    box(near, 0, 0, fill=False, ec=INK, lw=1.5)
    label = f"{colour_of(x, y) + 1}\nbeing solved\n{settings.size} × {settings.size} pixels"
    near.text(0.5, 0.5, label, ha="center", va="center")
    near.set(xlim=(-0.7, 1.7), ylim=(-0.7, 1.7), title="One tile and its halo")
    for axes in (whole, near):
        axes.set_aspect("equal", anchor="N")
        axes.set_axis_off()
    halo = [
        Patch(
            fc=OVERLAP,
            label=f"Overlap: {settings.overlap} pixels of later tiles are fitted with the tile's own",
        ),
        Patch(fc=HELD, label="Ring: the edge of earlier tiles is held at its result"),
    ]
    figure.legend(handles=halo, loc="lower center", frameon=False)
    return figure


if __name__ == "__main__":
    with rc_context({"font.size": 10, "text.color": INK}):
        for name, draw in {"pipeline": pipeline, "tiles": sweep}.items():
            draw().savefig(DOCS / f"{name}.png", dpi=130, facecolor="white")
