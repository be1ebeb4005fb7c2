"""The CPU time of a whole small study, on one thread, beside that of another checkout.

The study is covariance ML and the genie, with N = 100, exactly 10 active, L = 16, M = 96 and an SNR
of -7 dB. Each checkout runs it in a process of its own, and the two take turns.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

COUNTED = "detector", "errors", "miss_rate", "false_alarm_rate", "held_out_error"


def serve(blocks: int) -> None:
    """Runs the study for each seed that it reads, with whichever gfd_torch is on the path."""
    import gfd_torch as gfd

    scenario = gfd.Scenario(
        num_devices=100,
        activity=gfd.FixedCountPrior(10),
        pilot_length=16,
        num_antennas=96,
        interferer_density=0,
        noise_power=1,
        snr_db=10 * math.log10(0.2),
    )
    gfd.compare(["covariance_ml"], scenario, realizations=64, progress=False)  # loads the kernel
    for seed in map(int, sys.stdin):
        start = time.process_time()
        found = gfd.compare(
            ["covariance_ml"], scenario, realizations=blocks, seed=seed, progress=False
        )
        seconds = time.process_time() - start
        print(json.dumps([seconds, [[row[k] for k in COUNTED] for row in found.rows]]), flush=True)


def main(checkouts: list[Path], blocks: int, turns: int) -> None:
    times: list[list[float]] = [[] for _ in checkouts]
    with ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__, "--serve", f"--blocks={blocks}"],
                    env=os.environ | {"PYTHONPATH": str(path), "OMP_NUM_THREADS": "1"},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for path in checkouts
        ]
        for seed in range(turns):
            counts = []
            for path, worker, own in zip(checkouts, workers, times, strict=True):
                assert worker.stdin and worker.stdout
                print(seed, file=worker.stdin, flush=True)
                if not (answer := worker.stdout.readline()):
                    sys.exit(f"The study failed in {path}.")
                seconds, rows = json.loads(answer)
                own.append(1e3 * seconds / blocks)
                counts.append(rows)
            if counts[0] != counts[-1]:
                sys.exit(f"With seed {seed}, the counts differ: {counts}")
    for path, own in zip(checkouts, times, strict=True):
        print(f"{path}: {statistics.median(own):.3f} ms per block")
    if len(checkouts) > 1:
        ratios = sorted(theirs / ours for ours, theirs in zip(*times, strict=True))
        print(
            f"This checkout is {statistics.median(ratios):.2f} times as fast ({ratios[0]:.2f} to "
            f"{ratios[-1]:.2f} over {turns} seeds), with the same counts."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the root of another checkout")
    parser.add_argument("--blocks", type=int, default=10_000, help="to score in each study")
    parser.add_argument("--turns", type=int, default=5, help="studies in each checkout")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.against and not (given.against / "gfd_torch").is_dir():
        parser.error(f"{given.against} has no folder gfd_torch.")
    if given.serve:
        serve(given.blocks)
    else:
        here = Path(__file__).resolve().parents[1]
        main([here, *filter(None, [given.against])], given.blocks, given.turns)
