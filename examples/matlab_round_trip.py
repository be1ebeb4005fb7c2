"""Scores our blocks with your MATLAB script, and sets it beside our detectors, block by block.

It runs score_blocks.m in MATLAB or GNU Octave. With neither on the PATH, run that script
yourself in this folder, and then run this one again.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import gfd_torch as gfd

SCRIPT = Path(__file__).with_name("score_blocks.m")


def main(blocks: int = 100) -> gfd.Results:
    simulate = ["simulate", "blocks.mat", "--blocks", str(blocks), "num_devices=200"]
    subprocess.run([sys.executable, "-m", "gfd_torch", *simulate], check=True)

    statement = f"addpath('{SCRIPT.parent}'); {SCRIPT.stem}"
    if shutil.which("matlab"):
        subprocess.run(["matlab", "-batch", statement], check=True)
    elif shutil.which("octave"):
        subprocess.run(["octave", "--quiet", "--eval", statement], check=True)
    elif not Path("scores.mat").exists():
        sys.exit(f"Now run {SCRIPT} in MATLAB, in this folder, and then run this again.")

    results = gfd.compare(
        {"MATLAB (mine)": gfd.Scores("scores.mat"), "Joint ML": "joint_ml", "EP": "ep"},
        "blocks.mat",
    )
    print(results)
    for pair in results.differences:
        ratio, low, high = (pair[f"ratio{end}"] or 0 for end in ("", "_low", "_high"))
        print(f"{pair['detector']} over {pair['against']}: {ratio:.2f} [{low:.2f}, {high:.2f}]")
    results.plot("roc").savefig("matlab_round_trip.png")
    return results


if __name__ == "__main__":
    main()
