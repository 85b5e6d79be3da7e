"""The evidence for the low-rank part: the blocks' ranks, and singular values against noise."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lowrank_spark.report.canvas import canvas
from lowrank_spark.storage.group_row import BlockRow, GroupRow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def spectra(group: GroupRow) -> "Figure":
    figure, (ranks, values) = canvas(height=3.8)
    _draw_ranks(ranks, group.blocks)
    _draw_values(values, group)
    return figure


def _draw_ranks(panel: "Axes", blocks: Sequence[BlockRow]) -> None:
    panel.set_title("Rank of each denoised block")
    if not blocks:
        _nothing(panel, "No block was decomposed on its own")
        return
    rows, columns = [b.row_bin for b in blocks], [b.column_bin for b in blocks]
    grid = np.full((max(rows) + 1, max(columns) + 1), np.nan)
    for block in blocks:
        grid[block.row_bin, block.column_bin] = block.rank
        panel.text(
            block.column_bin, block.row_bin, str(block.rank), ha="center", va="center", size=8
        )
    panel.imshow(grid, cmap="Blues", aspect="auto", vmin=0, vmax=2 * np.nanmax(grid) + 1)
    panel.set(xlabel="column bin (heaviest first)", ylabel="row bin")
    panel.set(xlim=(min(columns) - 0.5, None), ylim=(None, min(rows) - 0.5))
    panel.locator_params(integer=True, min_n_ticks=1)


def _draw_values(panel: "Axes", group: GroupRow) -> None:
    whole = bool(group.singular_values)
    source = group if whole else max(group.blocks, key=lambda block: block.events, default=None)
    panel.set_title("Singular values of " + ("the whole table" if whole else "the heaviest block"))
    if source is None or not source.singular_values or max(source.singular_values) == 0:
        _nothing(panel, "The estimate has no low-rank part")
        return
    panel.semilogy(range(1, len(source.singular_values) + 1), source.singular_values, "o", ms=4)
    panel.axhline(source.threshold or 0, color="firebrick", linestyle="--", label="threshold")
    panel.locator_params("x", integer=True)
    panel.legend()


def _nothing(panel: "Axes", why: str) -> None:
    panel.text(0.5, 0.5, why, ha="center", color="grey", transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])
