"""A tapered fin that sheds heat by convection and radiation: python fin.py DECK --cells N."""

import sys
from pathlib import Path


def solve(deck: dict[str, float], cells: int) -> float:
    """The root's temperature, by finite volumes, marching from a guess at the tip's."""
    step, air = deck["length"] / cells, deck["air"]
    low, high = air, air + 1000
    while high - low > 1e-10:
        temperature, heat = (tip := (low + high) / 2), 0.0
        for face in reversed(range(cells)):
            loss = deck["convection"] * (temperature - air)
            loss += deck["radiation"] * (min(temperature, 1e4) ** 4 - air**4)
            heat += 2 * deck["width"] * step * loss
            area = deck["width"] * deck["thickness"] * (1 - deck["taper"] * face / cells)
            temperature += heat * (step if face else step / 2) / (deck["conductivity"] * area)
        low, high = (low, tip) if heat > deck["power"] else (tip, high)
    return temperature


if __name__ == "__main__":
    rows = [line.partition("#")[0].split() for line in Path(sys.argv[1]).read_text().splitlines()]
    deck = {row[0]: float(row[1]) for row in rows if row}
    volume = deck["length"] * deck["width"] * deck["thickness"] * (1 - deck["taper"] / 2)
    print(f"root temperature = {solve(deck, int(sys.argv[3])) - 273.15:.6f} C")
    print(f"mass = {deck['density'] * volume:.6f} g")
