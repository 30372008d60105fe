"""``policy.gif``: each picture of an episode beside its decoded state."""

import io
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from musik.analysis.states.maps import StateMap

MAX_FRAMES = 400
_SIDE, _MARGIN, _CAPTION = 336, 16, 34
_INK, _SOFT, _LINE, _STATE = "#1d2329", "#5a646e", "#d5dade", "#aab2ba"
_TRAIL, _NOW = "#f0b58a", "#D55E00"
_FINE = 3  # The map is drawn so many times larger, and then reduced, to smooth it.
_STEP_MS, _END_MS, _FILM_MS = 300, 1500, 15_000


class Still(Protocol):
    """One step: its picture, the return so far, and any state and action."""

    @property
    def picture(self) -> np.ndarray: ...
    @property
    def earned(self) -> float: ...
    @property
    def state(self) -> int | None: ...
    @property
    def action(self) -> Any: ...


def _fitted(picture: np.ndarray) -> Image.Image:
    """A small picture keeps its pixels sharp."""
    scale = _SIDE / max(picture.shape[:2])
    scale = int(scale) if scale >= 3 else scale
    size = [max(round(side * scale), 1) for side in picture.shape[1::-1]]
    method = Image.Resampling.NEAREST if scale >= 2 else Image.Resampling.LANCZOS
    return Image.fromarray(np.ascontiguousarray(picture)).resize((size[0], size[1]), method)


def _without_strays(chart: StateMap, visited: Sequence[int | None]) -> StateMap:
    """A lattice without the lone states beside it, which would take room from the maze."""
    if not chart.lattice:
        return chart
    cells, links = chart.states[["row", "column"]], chart.links
    apart = np.abs(cells.loc[links["state"]].to_numpy() - cells.loc[links["next"]].to_numpy())
    kept = {*visited, *links[apart.sum(axis=1) == 1][["state", "next"]].to_numpy().ravel()}
    links = links[links["state"].isin(kept) & links["next"].isin(kept)]
    return chart._replace(states=chart.states[cells.index.isin(kept)], links=links)


def _maps(chart: StateMap, states: Sequence[int | None]) -> Iterator[Image.Image]:
    """For each step, the map with the way so far and the present state."""
    cells = chart.states[["column", "row"]].to_numpy(float)
    cells = cells - cells.min(axis=0)
    extent, side = cells.max(axis=0) + 1, _FINE * _SIDE
    cell = side / max(*extent, 5)
    places = (cells + 0.5) * cell + (side - extent * cell) / 2
    at = dict(zip(chart.states.index, map(tuple, places), strict=True))
    width, radius = max(round(cell * (0.2 if chart.lattice else 0.08)), 2), max(0.22 * cell, 3)
    draw = ImageDraw.Draw(canvas := Image.new("RGB", (side, side), "white"))

    def dot(on: ImageDraw.ImageDraw, state: int | None, size: float, colour: str) -> None:
        x, y = at[state]
        on.ellipse((x - size, y - size, x + size, y + size), colour)

    def join(one: int | None, other: int | None, colour: str) -> None:
        far = chart.lattice and np.hypot(*np.subtract(at[one], at[other])) > 1.1 * cell
        draw.line([at[one], at[other]], colour, 2 if far else width)

    for one, other in zip(chart.links["state"], chart.links["next"], strict=True):
        join(one, other, _LINE)
    for own in at:
        dot(draw, own, radius, _STATE)
    for before, state in zip([None, *states], states, strict=False):
        if before in at and state in at:
            join(before, state, _TRAIL)
        if state in at:
            dot(draw, state, radius, _TRAIL)
        frame = canvas.copy()
        if state in at:
            dot(ImageDraw.Draw(frame), state, max(1.6 * radius, 5 * _FINE), _NOW)
        yield frame.reduce(_FINE)


def _cards(states: Sequence[int | None]) -> Iterator[Image.Image]:
    """Where each layer has states of its own, the state's number."""
    for state in states:
        card = Image.new("RGB", (_SIDE // 2, _SIDE), "white")
        middle, font = (_SIDE // 4, _SIDE // 2), ImageFont.load_default(64)
        ImageDraw.Draw(card).text(middle, "" if state is None else str(state), _NOW, font, "mm")
        yield card


def _frames(
    episode: Sequence[Still], chart: StateMap | None, kept: set[int]
) -> Iterator[Image.Image]:
    states, font = [still.state for still in episode], ImageFont.load_default(16)
    decoded = any(state is not None for state in states)
    panels = _maps(_without_strays(chart, states), states) if chart else _cards(states)
    for step, (still, panel) in enumerate(zip(episode, panels, strict=True)):
        if step not in kept:
            continue
        width = _SIDE + 2 * _MARGIN + (panel.width + _MARGIN) * decoded
        frame = Image.new("RGB", (width, _SIDE + _MARGIN + _CAPTION), "white")
        picture, draw = _fitted(still.picture), ImageDraw.Draw(frame)
        x, y = (_MARGIN + (_SIDE - side) // 2 for side in picture.size)
        frame.paste(picture, (x, y))
        line = _MARGIN + _SIDE + _CAPTION // 2
        action = "" if still.action is None else f"   action {str(still.action)[:12]}"
        draw.text(
            (_MARGIN, line), f"step {step}   return {still.earned:.4g}{action}", _INK, font, "lm"
        )
        if decoded:
            frame.paste(panel, (left := _SIDE + 2 * _MARGIN, _MARGIN))
            known = still.state is not None and (chart is None or still.state > 0)
            # A map's states are numbered as load_graph numbers them, without the unknown one.
            number = (still.state or 0) - (chart is not None)
            text = f"decoded state {number}" if known else "state not known"
            text = "episode over" if still.action is None else text
            draw.text((left + panel.width // 2, line), text, _SOFT, font, "mm")
        yield frame.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)


def film(episode: Sequence[Still], chart: StateMap | None) -> bytes:
    """A GIF that loops. A long episode is thinned to ``MAX_FRAMES``, and plays faster."""
    kept = set(np.linspace(0, len(episode) - 1, MAX_FRAMES).round().astype(int).tolist())
    first, *rest = _frames(episode, chart, kept)
    step = int(np.clip(_FILM_MS // len(kept), 40, _STEP_MS))
    durations, file = [*[step] * len(rest), _END_MS], io.BytesIO()
    first.save(file, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    return file.getvalue()
