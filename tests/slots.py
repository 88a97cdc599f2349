"""Slots of the link's pipeline, from plain arrays."""

from grs_sionna.coding.blocks import total
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.drop import run_drop
from grs_sionna.link.slot import Slot, holding_still
from grs_sionna.optimizer.csit import slot_csit
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.request import Request


def slot_of(demand, h, seed=0, *, no=0.01, csit=None, peer=None, **options):
    """A slot and its designer. `h` is `[faded slots, users, subcarriers, antennas]`, known without `csit`."""
    slot = Slot(holding_still(h), csit or slot_csit(h[0]), no, demand, 0, seed)
    return slot, slot.designer({"power": h.shape[2]} | options, peer=peer)


def send_each(slots, **options):
    """The items of slots that stand alone."""
    return [serve(slot, LinkConfig(**options)) for slot in slots]


def serve(slot, config, **more):
    [served] = run_drop([0], lambda _: slot, config, **more)
    if served.error:
        raise served.error
    return served.item


def blocks_of(items):
    return total(blocks for item in items for blocks in item.report.layer_blocks.values())


def with_one_memory(csit):
    """A function like `optimize` without its `h`, whose calls share their solutions."""
    first = []

    def design(demand, **options):
        first.append(Designer(csit, Request(demand, **options), *first[:1]))
        return first[-1].design()

    return design
