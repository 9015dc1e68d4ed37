"""Between the user's units and the words on the core's ports. Each word is one scale and one offset away."""

import numpy as np

from almforge.golden.formats import Words
from almforge.golden.interface import Design


def encode(design: Design, theta: Words) -> Words:
    """Input words for a batch of run-time inputs. What is out of range stays so, by one step."""
    padded = np.hstack([theta, np.zeros((len(theta), 1))])
    source = [-1 if word.source is None else word.source for word in design.inputs]
    center, step = np.array([(word.center, word.step) for word in design.inputs]).T
    low, high = np.array([(word.low, word.high) for word in design.inputs]).T
    with np.errstate(over="ignore"):
        words = np.clip((padded[:, source] - center) / step, -9e18, 9e18)
    if design.exact:
        words = np.floor(words + 0.5).astype(np.int64)
    return np.clip(words, low - 1, high + 1)


def decode(design: Design, words: Words) -> Words:
    """The returned variables for a batch of output words."""
    center, step = np.array([(word.center, word.step) for word in design.outputs]).T
    low = [-np.inf if word.low is None else word.low for word in design.outputs]
    high = [np.inf if word.high is None else word.high for word in design.outputs]
    return np.clip(center + step * words, low, high)
