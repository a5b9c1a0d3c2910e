"""One thread's working memory."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.terms import Terms, empty_terms
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.outlook import Outlook, count_nodes, empty_outlook
from wassprop_gym.runtime.readings import Measurement, empty_measurement
from wassprop_gym.runtime.search.trials import Search, empty_search


@by_reference
class Scratch(NamedTuple):
    thread: int
    seen: Measurement
    outlook: Outlook
    search: Search
    terms: Terms  # for the chance of being outside the domain
    spans: Array  # (nodes, 2), for enclosures


def empty_scratch(model: Model, thread: int, room: int, order: int) -> Scratch:
    return Scratch(
        thread,
        empty_measurement(len(model.bets.mean)),
        empty_outlook(model, room, order),
        empty_search(model),
        empty_terms(model.domain, room),
        np.zeros((count_nodes(model), 2)),
    )
