"""LaTeX tables. Where pdflatex is installed, they are compiled too."""

import shutil
import subprocess

import pytest
from made_up import study

from gfd_torch.evaluation.columns import Column
from gfd_torch.reporting.escaping import escaped

LABELS = {
    "[7] ML": "{}[7] ML",
    "*ours": "{}*ours",
    "ML, Δ = 2": r"ML, $\Delta$ = 2",
    "Σ ≤ ϵ − 1": r"$\Sigma$ $\leq$ $\epsilon$ $-$ 1",
    r"${\rm ML}$ (ours)": r"${\rm ML}$ (ours)",
    r"$\lambda=5%$": r"$\lambda=5\%$",
    r"$λx_1^2 \le 5\%$": r"${\lambda}x_1^2 \le 5\%$",
    "a_b & #1 ~50%": r"a\_b \& \#1 \textasciitilde{}50\%",
    "Müller, 5 µs, x²": r"M\"{u}ller, 5 $\mu$s, x\textsuperscript{2}",
    "two\n\nlines --x": "two lines -{}-x",
    "$5": r"\$5",
    "$x^$": r"\$x\textasciicircum{}\$",
    "$a_b_c$": r"\$a\_b\_c\$",
    "${x$": r"\$\{x\$",
    r"$\frac{1}$": r"\$\textbackslash{}frac\{1\}\$",
    r"$\frac{a_1}{\hat x}$": r"$\frac{a_1}{\hat x}$",
    r"$\text{ML}$": r"$\providecommand{\text}{\mbox}\text{ML}$",
    r"$\mine$": r"$\providecommand{\mine}{{\mathrm{mine}}}\mine$",
}


def rows(table):
    return [line.removesuffix(r" \\").split(" & ") for line in table.splitlines() if "&" in line]


@pytest.mark.parametrize("label", LABELS)
def test_a_label_is_escaped(label):
    assert escaped(label) == LABELS[label]


def test_a_character_that_pdflatex_lacks_is_named():
    with pytest.warns(UserWarning, match="pdflatex has no '法'"):
        assert escaped("法") == "(U+6CD5)"


@pytest.mark.parametrize(
    ("error", "cell", "alone"),
    [
        (0.0123, r"$0.0123\ [0.0062, 0.0246]$", "$0.0123$"),
        (0.0012, r"$0.00120\ [0.00060, 0.00240]$", "$0.00120$"),
        (1.5e-4, r"$(1.50\ [0.75, 3.00]) \times 10^{-4}$", r"$1.50 \times 10^{-4}$"),
        (2e-6, r"$(2.00\ [1.00, 4.00]) \times 10^{-6}$", r"$2.00 \times 10^{-6}$"),
        (0, r"$< 1.00 \times 10^{-7}$", r"$< 1.00 \times 10^{-7}$"),
    ],
)
def test_a_cell_has_one_notation(error, cell, alone):
    results = study(["ep"], error=lambda *_: error)
    assert rows(results.to_latex()) == [["Detector", "Error probability"], ["EP", cell]]
    assert rows(results.to_latex(intervals=False))[1] == ["EP", alone]


def test_a_measure_of_the_user_s_keeps_its_sign_and_its_zero():
    own = Column("gain", "Gain_1 (dB)", "db", ("gain_low", "gain_high"))
    results = study(
        ["ep"],
        {"m": [-12.34, 0.0]},
        more=lambda _, p: {"gain": p["m"], "gain_low": p["m"] - 1, "gain_high": p["m"] + 1},
        columns=[own],
    )
    head, *_, body = rows(results.to_latex("gain"))
    assert r"Gain\_1 (dB)" in head[1]
    assert body[1:] == [r"$-12.3\ [-13.3, -11.3]$", r"$0\ [-1.00, 1.00]$"]


@pytest.fixture
def grid():
    def error(label, point):
        skipped = label == "ep" and point["num_antennas"] == 16
        return (
            None
            if skipped
            else (1 + point["mine.step"] * (label == "mine")) / point["num_antennas"]
        )

    return study(["mine", "ep"], {"num_antennas": [8, 16], "mine.step": [1, 2]}, error)


def test_a_grid_has_one_key_across_and_the_others_down(grid):
    assert rows(grid.to_latex(intervals=False)) == [
        ["", "", r"\multicolumn{2}{c}{Error probability}"],
        ["", "", r"\multicolumn{2}{c}{Antennas $M$}"],
        ["Detector", "step of mine", "$8$", "$16$"],
        ["mine", "$1$", "$0.250$", "$0.125$"],
        ["mine", "$2$", "$0.375$", "$0.188$"],
        ["EP", "any", "$0.125$", "--"],
    ]
    assert rows(grid.to_latex("miss", x="mine.step", num_antennas=8))[2:] == [
        ["Detector", "$1$", "$2$"],
        ["mine", "$0.250$", "$0.375$"],
        ["EP", "$0.125$", "$0.125$"],
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no pdflatex")
def test_tables_compile(grid, tmp_path):
    odd = study(list(LABELS), {"a_b": ["[x]", "5%", None, 1e-7, float("inf")], "c": ["*", "Δ"]})
    tables = [odd.to_latex(), odd.to_latex(x="c"), grid.to_latex(["error", "time", "errors"])]
    body = "\n\n".join(tables)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", encoding="utf-8"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False, timeout=120)
    assert done.returncode == 0, done.stdout[-1000:]
