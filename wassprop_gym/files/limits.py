"""How large a file may be and how much work it may ask for.

The limits are far above real use. They are checked before the memory is taken, so that a slip of
the pen or a damaged file is an error and not a frozen machine. Python calls skip them.
"""

from pathlib import Path
from typing import NamedTuple

from wassprop_gym.files.atomic import StrPath


class Limit(NamedTuple):
    """The largest allowed value of a quantity."""

    quantity: str
    most: int

    def check(self, amount: float) -> None:
        """Refuse an amount above the limit."""
        if amount > self.most:
            shown = f"{amount:,}" if amount < 10**15 else "over 10^15"
            raise ValueError(
                f"{self.quantity} is {shown}, above the limit of {self.most:,}; reduce it"
            )


SCENARIO_BYTES = Limit("the size of a scenario in bytes", 4 * 2**20)
WEIGHTS_BYTES = Limit("the size of a weights file in bytes", 16 * 2**20)
CERTIFICATE_BYTES = Limit("the size of a certificate in bytes", 64 * 2**20)
SYSTEM_BYTES = Limit("the size of a system file in bytes", 64 * 2**20)
NESTING = Limit("the depth of nesting", 16)
VALUES = Limit("the number of values in a file", 4_000_000)
TABLES = Limit("the number of tables in a file", 200_000)

DIMENSION = Limit("the dimension", 256)
STEPS = Limit("steps", 100_000)
HORIZON = Limit("horizon", 10_000)
DELAY = Limit("delay", 255)
ORDER = Limit("order", 16)
LOCATIONS = Limit("locations", 100_000)
COMPONENTS = Limit("the number of components", 1_000)
REGIONS = Limit("the number of regions or pieces", 1_000)
FACES = Limit("the number of a polytope's faces", 1_000)
NODES = Limit("the number of operations in the graph", 100_000)
EDGES = Limit("the number of weights and arguments in the graph", 1_000_000)
SWEEP_POINTS = Limit("the number of points in the sweep", 1_000_000)
CUTS = Limit("the number of cuts of the box of starts", 2**21)
RUNS = Limit("the number of runs to count", 2**21)

FLOW_SIZE = Limit("the derivative's weights and arguments x substeps x 12", 20_000_000)
MIXTURE_SIZE = Limit("components x dimension^2", 4_000_000)
REGIONS_SIZE = Limit("the regions' faces x dimension", 4_000_000)
SLOPES_SIZE = Limit("the graph's operations x dimension", 10_000_000)
STEP_COMPONENTS = Limit("the number of components in one step, noise included,", 10_000)
TUBE_SIZE = Limit("steps x components x noise components x (dimension + 1)^2", 100_000_000)
QUANTIZER_SIZE = Limit("locations x components x noise components x dimension", 100_000_000)


def check_graph_size(nodes: int, edges: int, dim: int) -> None:
    """Refuse a graph that is too large, or whose slopes would be."""
    NODES.check(nodes)
    EDGES.check(edges)
    SLOPES_SIZE.check(nodes * dim)


def read_within(path: StrPath, limit: Limit) -> bytes:
    """Read a whole file, unless it is too large."""
    limit.check(Path(path).stat().st_size)
    data = bytearray()
    with open(path, "rb") as stream:
        while block := stream.read(2**20):
            data += block
            limit.check(len(data))  # A pipe does not tell its size.
    return bytes(data)
