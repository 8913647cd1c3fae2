"""The uncertainty classes that files may name. A new class is registered here."""

from rmpc.model.custom_iqc import CustomIQC
from rmpc.model.uncertainty import Block, Delay, Dynamic, Interval, NormBounded, Polytope, Sector

KINDS: dict[str, type[Block]] = {
    block.kind: block
    for block in (Polytope, Interval, NormBounded, Dynamic, Delay, Sector, CustomIQC)
}
