"""Random flights, and the rules that the tracker must keep on each.

python -m benchmarks.sweep.rules --flights 300

Two runs on one flight differ by chance too. So a flight that seems to break a rule is drawn again with more
vehicles, and the rule is broken only if it is at every size.
"""

import argparse
import json
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.sweep.flights import Flight
from spaam_core.tracker import warm_up

MARGIN = 0.01
SIZES = (1, 4)
# Each rule's other run, and which of the two may not be worse: the usual one, the other, or either.
RULES = {
    "the map does no harm": ({"roads": False}, (1,)),
    "registration does no harm": ({"register_to_map": False}, (1,)),
    "attributes do no harm": ({"attributes": False}, (1,)),
    "far things do not matter": ({"far": True}, (-1,)),
    "order, turning and mirroring do not matter": ({"turned": True}, (1, -1)),
}


class Verdict(NamedTuple):
    seed: int
    flight: str
    idf1: float
    wrong_share: float
    warned: bool
    sensor: dict[str, float]
    losses: dict[str, list[float]]  # of IDF1, for each rule at each size that was needed

    @property
    def broken(self):
        return [rule for rule, losses in self.losses.items() if losses[-1] > MARGIN]


def judge(seed, sizes=SIZES, rules=tuple(RULES)):
    losses, first = {rule: [] for rule in rules}, None
    for size in sizes:
        flight = Flight(seed, size)
        usual = flight.run()
        first = first or (seed, str(flight), usual.idf1, usual.wrong_share, usual.warned, usual.sensor)
        for rule in rules:
            change, signs = RULES[rule]
            gain = flight.run(**change).idf1 - usual.idf1
            losses[rule].append(max(sign * gain for sign in signs))
        if not (rules := [rule for rule in rules if losses[rule][-1] > MARGIN]):
            break
    return Verdict(*first, losses)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--flights", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--sizes", type=float, nargs="+", default=SIZES, help="multiples of the vehicles")
    parser.add_argument("--processes", type=int, help="default: one for each core")
    parser.add_argument("--log", type=Path, help="a file that gets a line of JSON for each flight")
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # The flights' faults are meant.
    warm_up()
    verdicts = []
    with ProcessPoolExecutor(options.processes) as pool:
        seeds = range(options.first_seed, options.first_seed + options.flights)
        for verdict in pool.map(partial(judge, sizes=options.sizes), seeds):
            verdicts.append(verdict)
            if options.log:
                with options.log.open("a") as log:
                    print(json.dumps(verdict._asdict()), file=log)
            for rule in verdict.broken:
                losses = ", ".join(f"{loss:.3f}" for loss in verdict.losses[rule])
                print(f"seed {verdict.seed} breaks '{rule}' by {losses}: {verdict.flight}", flush=True)
    broken = sum(bool(verdict.broken) for verdict in verdicts)
    print(f"{broken} of {len(verdicts)} flights break a rule.")
    for words, low, high in (("over 5%", 0.05, 1.0), ("under 1%", -1.0, 0.01)):
        warned = [verdict.warned for verdict in verdicts if low < verdict.wrong_share <= high]
        print(f"Of {len(warned)} flights with {words} of their links wrong, {sum(warned)} were warned of.")
    sys.exit(bool(broken))


if __name__ == "__main__":
    main()
