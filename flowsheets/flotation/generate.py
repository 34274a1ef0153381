"""Write this case's true values and readings beside this file: python generate.py"""

from pathlib import Path

import numpy as np

SEED = 1
FEED = 400.0  # t/h
BIASED, FACTOR = "cleaner_feed.Cu", 1.25

# Chalcopyrite, sphalerite, pyrite and gangue: their shares of the feed, and what each holds.
ORE = np.array([0.05, 0.03, 0.10, 0.82])
ELEMENTS = {
    "Cu": np.array([0.346, 0, 0, 0]),
    "Zn": np.array([0, 0.64, 0, 0]),
    "Fe": np.array([0.304, 0.03, 0.465, 0.01]),
}
# The share of each mineral that floats in each bank of cells.
ROUGHER = np.array([0.85, 0.35, 0.22, 0.05])
SCAVENGER = np.array([0.55, 0.40, 0.20, 0.04])
CLEANER = np.array([0.85, 0.35, 0.40, 0.25])
RECLEANER = np.array([0.85, 0.40, 0.35, 0.25])


def minerals() -> dict[str, np.ndarray]:
    """Each stream's flow of each mineral, by going round the recycles until they settle."""
    s = dict.fromkeys(["scavenger_conc", "cleaner_tail", "recleaner_tail"], np.zeros(len(ORE)))
    s["feed"] = FEED * ORE

    def bank(feed: str, floats: np.ndarray, froth: str, tail: str) -> None:
        s[froth], s[tail] = s[feed] * floats, s[feed] * (1 - floats)

    for _ in range(200):
        s["rougher_feed"] = s["feed"] + s["scavenger_conc"] + s["cleaner_tail"]
        bank("rougher_feed", ROUGHER, "rougher_conc", "rougher_tail")
        bank("rougher_tail", SCAVENGER, "scavenger_conc", "tailings")
        s["cleaner_feed"] = s["rougher_conc"] + s["recleaner_tail"]
        bank("cleaner_feed", CLEANER, "cleaner_conc", "cleaner_tail")
        bank("cleaner_conc", RECLEANER, "concentrate", "recleaner_tail")
    return s


def tables(seed: int = SEED) -> dict[str, dict[str, float]]:
    streams, rng = dict(sorted(minerals().items())), np.random.default_rng(seed)
    flows = {name: parts.sum() for name, parts in streams.items()}
    assays = {
        f"{name}.{element}": parts @ content / flows[name]
        for name, parts in streams.items()
        for element, content in ELEMENTS.items()
    }
    healthy = {"feed": FEED * rng.normal(1, 0.01)}
    healthy |= {tag: value * rng.normal(1, 0.02) for tag, value in assays.items()}
    biased = healthy | {BIASED: healthy[BIASED] * FACTOR}
    return {"true": flows | assays, "healthy": healthy, "readings": biased}


if __name__ == "__main__":
    for name, table in tables().items():
        digits = 12 if name == "true" else 4
        lines = [f"{tag},{value:.{digits}g}\n" for tag, value in table.items()]
        path = Path(__file__).with_name(f"{name}.csv")
        path.write_text("tag,value\n" + "".join(lines), encoding="utf-8", newline="\n")
