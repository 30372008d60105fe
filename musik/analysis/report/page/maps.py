"""A saved graph of states that all layers share, as the JSON that map.js draws."""

import base64
import io
import json
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from musik.analysis.states.maps import StateMap
from musik.store.policies import Examples

_RARE = 0.05  # Of the policy's moves from a state. Rarer ones are mostly the decoder's slips.


def _png(image: np.ndarray) -> str:
    Image.fromarray(image).save(file := io.BytesIO(), "PNG")
    return base64.b64encode(file.getvalue()).decode()


def _examples(examples: Examples | None) -> dict[int, dict[str, str]]:
    if examples is None:
        return {}
    if examples.images is None:
        shown = [{"text": str(text)} for text in examples.texts]
    else:
        shown = [{"image": _png(image)} for image in examples.images]
    return dict(zip(examples.states.tolist(), shown, strict=True))


def _path(chart: StateMap, path: np.ndarray | None) -> pd.DataFrame:
    """The policy's moves over all layers, each with how often an episode makes it."""
    steps = pd.DataFrame(path, columns=["layer", "state", "action", "next", "times"])
    episodes = max(steps["times"][steps["layer"] == 0].sum(), 1)
    steps = steps[steps["state"].isin(chart.states.index)]
    moves = steps.groupby(["state", "action", "next"], as_index=False)["times"].sum()
    moves = moves[moves["times"] >= _RARE * moves.groupby("state")["times"].transform("sum")]
    return moves.assign(times=(moves["times"] / episodes).astype(float).round(2))


def map_json(chart: StateMap, path: np.ndarray | None, examples: Examples | None) -> str:
    """``states``, ``links``, ``outcomes`` and ``path`` are lists of rows."""
    shown, states = _examples(examples), chart.states.reset_index().to_dict("records")
    content: dict[str, Any] = {
        "states": [state | shown.get(state["state"], {}) for state in states],
        "links": chart.links.to_dict("records"),
        "outcomes": chart.outcomes.to_numpy().tolist(),
        "path": _path(chart, path).to_dict("records"),
        "total": chart.total,
        "lattice": chart.lattice,
    }
    return json.dumps(content, separators=(",", ":"))
