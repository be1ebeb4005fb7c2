"""Misses against false alarms in a disc cell, as a column-wide PDF and a LaTeX table."""

import gfd_torch as gfd


def main(blocks: int = 100, devices: int = 2000) -> gfd.Results:
    results = gfd.compare(
        ["covariance_ml", "joint_map", "amp", "ep"],
        gfd.Scenario.preset("disc", num_devices=devices),
        realizations=blocks,
        output_dir="disc",  # so that a second run only redraws
    )
    print(results)
    figure = results.plot(
        "roc", detectors=["ep", "joint_map", "covariance_ml", "amp"], size="column"
    )
    figure.savefig("paper_figure.pdf")
    figure.savefig("paper_figure.png")
    results.to_latex(["error_probability", "miss_at_target"], output="paper_table.tex")
    return results


if __name__ == "__main__":
    main()
