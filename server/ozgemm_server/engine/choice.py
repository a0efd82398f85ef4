"""Chooses the number of moduli: the least total of INT8 products and repairs.

The choice only sets the speed, as every entry is certified or repaired.
"""

import numpy as np

from ozgemm_server.devices.interface import Device, Fusion, Operand, Recipe
from ozgemm_server.devices.records import Goal
from ozgemm_server.devices.watch import Watch
from ozgemm_server.engine.modes import Guaranteed
from ozgemm_server.engine.prices import price_of_products, price_of_repairing_all, prices_of_repairs
from ozgemm_server.engine.residues import largest_norm, residue_scheme
from ozgemm_server.engine.sample import take_sample
from ozgemm_server.engine.scaling import Summary, is_patterned, room_for


def choose_moduli(
    device: Device,
    a: Operand,
    b: Operand,
    fusion: Fusion | None,
    summaries: tuple[Summary, Summary],
    mode: Guaranteed,
    watch: Watch,
) -> int:
    best, least = 0, price_of_repairing_all(*summaries)
    if least < 4 * a.parts * price_of_products(*summaries, 0):
        return best  # very sparse operands are not worth a sample
    with np.errstate(all="ignore"):
        sample = take_sample(device, a, b, fusion, summaries, mode.goal, watch)
        for count, repairs in prices_of_repairs(sample, summaries, mode):
            if (products := price_of_products(*summaries, count)) >= least:
                break
            if products + repairs < least:
                best, least = count, products + repairs
    return best


def residue_recipe(a: Summary, b: Summary, count: int, mode: Guaranteed) -> Recipe:
    if count == 0:
        return Recipe(scales=(a.fractions(), b.fractions()), patterned=is_patterned(a, b))
    room = float(room_for(largest_norm(count, a.parts), a.depth, a.parts))
    scales = a.integers(room), b.integers(room)
    # Where no element moves there is no error to hold against |A||B|.
    magnitudes = mode.goal != Goal.NEAREST and any(s["moved"].any() for s in scales)
    return Recipe(residue_scheme(count, a.parts, mode, magnitudes), scales, is_patterned(a, b))
